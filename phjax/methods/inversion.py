"""Inversion: solve cdf(x) = u. The time does not grow with the jumps the chain would take."""

from collections.abc import Iterable

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from phjax.arrays import SHORT, default_float
from phjax.linalg.evaluate import SHARED_RUNGS
from phjax.linalg.floats import rounded_inwards
from phjax.linalg.roots import MOST_STEPS
from phjax.methods.method import Cost, Method, ladder_effort
from phjax.models import Distribution
from phjax.models.matrix import MatrixDistribution
from phjax.models.mixtures import ErlangMixture
from phjax.models.pointwise import fits
from phjax.models.rules import Rule
from phjax.variates.batches import Batch, in_chunks
from phjax.variates.continuous import both_tails, nearer_tail
from phjax.xla import computed_once

# Nominal: each Newton step takes one logarithm and one exponential.
_NEWTON_STEPS = 4


def setup(model: Distribution, dtype: np.dtype) -> tuple[Partial, jax.Array]:
    return model._inverse(), _support(model, dtype)


def setup_for_few(model: Distribution, dtype: np.dtype) -> tuple[Partial, jax.Array]:
    """A search table for each model of a batch would fill the memory."""
    return model._inverse_for_few(), _support(model, dtype)


def _support(model: Distribution, dtype: np.dtype) -> jax.Array:
    return rounded_inwards(jnp.array(model._support()), dtype)


def kernel(plan: tuple[Partial, jax.Array], batch: Batch) -> jax.Array:
    quantile, (low, high) = plan

    def draw(part: Batch) -> jax.Array:
        above, tail = nearer_tail(part.lanes().bits(0), default_float())
        # As one array, the two take one pass over the bits.
        signed = computed_once(jnp.where(above, -tail, tail))
        x = quantile(*both_tails(signed < 0, abs(signed)))
        return x if x.dtype == batch.dtype else jnp.clip(x.astype(batch.dtype), low, high)

    return in_chunks(batch, draw)


def cost(model: Distribution) -> Cost:
    return Cost(0, 1, _NEWTON_STEPS, _NEWTON_STEPS, worst_uniforms=1, worst_logs=MOST_STEPS)


def effort(model: Distribution) -> float:
    if isinstance(model, ErlangMixture):
        return 600.0 * len(model.orders)
    if not isinstance(model, MatrixDistribution):
        return 35.0
    # Past the shared landings of a large model, each rung is a matrix product.
    stiff = model.size <= SHORT or model._ladder().height > SHARED_RUNGS + 2
    return 35 + (ladder_effort(model.size) if stiff else 60 + 2 * model.size)


def limits(model: Distribution, dtype: np.dtype) -> Iterable[Rule]:
    return model._precision_rules(default_float()) if isinstance(model, MatrixDistribution) else ()


def prefers_host(model: Distribution) -> bool:
    """Where JAX would lose digits, or would take a second to compile a search table."""
    large = isinstance(model, MatrixDistribution) and model.size > SHORT
    return (large and not isinstance(model, ErlangMixture)) or not fits(model, default_float())


INVERSION = Method(
    "inversion",
    lambda model: model,
    setup,
    kernel,
    cost,
    effort,
    prefers_host=prefers_host,
    limits=limits,
    setup_for_few=setup_for_few,
)
