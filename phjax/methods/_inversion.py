"""Inversion: solve cdf(x) = u. The time does not grow with the jumps the chain would take."""

from collections.abc import Iterable

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from phjax._arrays import SHORT, Array, default_float
from phjax._xla import computed_once
from phjax.linalg._evaluate import SHARED_RUNGS
from phjax.linalg._roots import MOST_STEPS
from phjax.methods._method import Cost, LawMethod, ladder_effort
from phjax.models._form import Law
from phjax.models._matrix import TOO_STIFF, MarkovianLaw, MatrixLaw
from phjax.models._mixtures import ErlangMixture
from phjax.models._rules import Rule, all_hold
from phjax.variates._batches import Batch, in_chunks
from phjax.variates._continuous import both_tails, nearer_tail

# Nominal: each Newton step takes one logarithm and one exponential.
_NEWTON_STEPS = 4


def setup(law: Law, dtype: np.dtype) -> tuple[Partial, Array]:
    return law.inverse(), law.limits(dtype)


def setup_for_few(law: Law, dtype: np.dtype) -> tuple[Partial, Array]:
    """A search table for each law of a batch would fill the memory, and a ladder take too long."""
    if _needs_no_ladder(law):
        return Partial(_checked_quantile, law), law.limits(dtype)
    return law.inverse(for_few=True), law.limits(dtype)


def limits_for_few(law: Law, dtype: np.dtype) -> Iterable[Rule]:
    return () if _needs_no_ladder(law) else limits(law, dtype)


def _needs_no_ladder(law: Law) -> bool:
    return isinstance(law, MarkovianLaw) and not isinstance(law, ErlangMixture)


def _checked_quantile(law: Law, lower: Array, upper: Array) -> Array:
    """Nothing cancels in a phase-type law, so its one limit shows in the result."""
    x = law.quantile(lower, upper)
    all_hold([Rule(~jnp.isnan(x), x, TOO_STIFF.format(shortest=""))])
    return x


def kernel(plan: tuple[Partial, Array], batch: Batch) -> jax.Array:
    quantile, (low, high) = plan

    def draw(part: Batch) -> jax.Array:
        above, tail = nearer_tail(part.lanes().bits(0), default_float())
        # As one array, the two take one pass over the bits.
        signed = computed_once(jnp.where(above, -tail, tail))
        x = quantile(*both_tails(signed < 0, abs(signed)))
        return x if x.dtype == batch.dtype else jnp.clip(x.astype(batch.dtype), low, high)

    return in_chunks(batch, draw)


def cost(law: Law) -> Cost:
    return Cost(0, 1, _NEWTON_STEPS, _NEWTON_STEPS, worst_uniforms=1, worst_logs=MOST_STEPS)


def effort(law: Law) -> float:
    if isinstance(law, ErlangMixture):
        return 600.0 * len(law.orders)
    if not isinstance(law, MatrixLaw):
        return 35.0
    # Past the shared landings of a large law, each rung is a matrix product.
    stiff = law.size <= SHORT or law.ladder().height > SHARED_RUNGS + 2
    return 35 + (ladder_effort(law.size) if stiff else 60 + 2 * law.size)


def limits(law: Law, dtype: np.dtype) -> Iterable[Rule]:
    return law.inversion_rules(default_float())


def on_host(law: Law) -> bool:
    """Where JAX would lose digits, or would take a second to compile a search table."""
    large = isinstance(law, MatrixLaw) and law.size > SHORT
    return (large and not isinstance(law, ErlangMixture)) or not law.fits(default_float())


INVERSION = LawMethod(
    "inversion",
    "any law",
    (Law,),
    setup,
    kernel,
    limits=limits,
    on_host=on_host,
    cost=cost,
    effort=effort,
    default=True,
    setup_for_few=setup_for_few,
    limits_for_few=limits_for_few,
)
