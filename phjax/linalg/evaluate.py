"""The pdf, cdf and sf of a chain, read off its ladder."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from phjax.arrays import (
    Array,
    batch_max,
    constant,
    map_chunks,
    namespace,
    repeat,
    with_gradient_of,
)
from phjax.linalg.floats import Scaled, Values, exponent_of, horner, power_of_two
from phjax.linalg.ladder import MOST_RUNGS, Chain, Ladder, ladder_of_height, step_of, times

# Reverse mode needs a fixed number of rungs, so derivatives take the first of these that serves.
_FIXED_HEIGHTS = (16, MOST_RUNGS)


def chain_values(chain: Chain, x: Array) -> Values:
    """At finite x >= 0."""
    if namespace(chain, x) is np:
        return _values(chain, x, int(_height(chain, x)))
    return _differentiable(chain, x)


def _height(chain: Chain, x: Array) -> Array:
    xp = namespace(chain, x)
    steps = xp.max(constant(x), initial=0) / step_of(chain.A)
    return xp.clip(exponent_of(xp.minimum(steps, 2.0**MOST_RUNGS)) + 1, 1, MOST_RUNGS).astype(int)


def _values(chain: Chain, x: Array, height: Any) -> Values:
    ladder = ladder_of_height(chain, height)
    return map_chunks(partial(ladder_values, ladder), ladder.chunk(), x)


@jax.custom_jvp
def _differentiable(chain: Chain, x: Array) -> Values:
    return _values(chain, x, batch_max(_height(chain, x)))


@_differentiable.defjvp
def _values_jvp(primals: Any, tangents: Any) -> Any:
    choice = (batch_max(_height(*primals)) > jnp.array(_FIXED_HEIGHTS[:-1])).sum()
    branches = [partial(_values, height=height) for height in _FIXED_HEIGHTS]
    # Without the checkpoint the short branch would fill the long one's residuals with zeros.
    branches[-1] = jax.checkpoint(branches[-1], prevent_cse=False)
    return jax.jvp(partial(lax.switch, choice, branches), primals, tangents)


def ladder_state(ladder: Ladder, steps: Array) -> tuple[Array, Array, Array, Array]:
    """After the whole part of `steps`: (vectors, their exponent, the cdf, the fraction left)."""
    xp = namespace(ladder, steps)
    whole = xp.floor(constant(steps))

    def climb(i: Any, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        vectors, exponent, absorbed = state
        level = ladder.height - 1 - i
        rung = ladder.rung(level)
        digits = xp.floor(whole * power_of_two(xp.asarray(-level, whole.dtype)))
        taken = digits != 2 * xp.floor(digits / 2)
        size = times(abs(constant(vectors)), abs(constant(rung.matrix)).sum(-1))
        shift = exponent_of(size)
        gained = times(vectors, rung.absorbed) * power_of_two(exponent)
        return (
            xp.where(taken, times(vectors, rung.matrix) * power_of_two(-shift), vectors),
            xp.where(taken, exponent + rung.exponent + shift, exponent),
            xp.where(taken, absorbed + gained, absorbed),
        )

    zeros = xp.zeros_like(steps)
    start = (ladder.start(steps), zeros, zeros + ladder.atom)
    return *repeat(ladder.height, climb, start), steps - whole


def ladder_values(ladder: Ladder, x: Array) -> Values:
    """At a flat array of x that the ladder reaches, or that lie past `MOST_RUNGS`."""
    xp = namespace(ladder, x)
    info = np.finfo(x.dtype)
    # Past the last rung only the slowest decay is left, and its logarithm is linear in x.
    reach = 2.0**MOST_RUNGS * (1 - float(info.eps))
    stretch = xp.maximum(x * (1 / reach) / ladder.step, 1)
    vectors, exponent, absorbed, fraction = ladder_state(
        ladder, xp.where(stretch > 1, reach, x / ladder.step)
    )
    density, gained = within_step(times(vectors, ladder.series), fraction)
    left = times(vectors, xp.ones_like(ladder.alpha)) - gained
    known = xp.where((stretch > 1) & (exponent > info.minexp), np.nan, xp.ones_like(x))
    log_scale = exponent * float(np.log(2)) * stretch * known
    return Values(
        Scaled(_at_least_zero(density / ladder.step), log_scale),
        Scaled(_at_least_zero(absorbed + gained * power_of_two(exponent)), known - 1),
        Scaled(_at_least_zero(left), log_scale),
    )


def checked_density(ladder: Ladder, x: Array, eps: float) -> tuple[Scaled, Array]:
    """The density within the ladder's reach, and a margin that is negative only if the density
    is, beyond what printed parameters and roundings of size `eps` explain."""
    xp = namespace(ladder, x)
    steps = x / ladder.step
    vectors, exponent, _, fraction = ladder_state(ladder, steps)
    density = horner(times(vectors, ladder.series), fraction)
    terms = horner(times(abs(vectors), abs(ladder.series)), fraction)
    # Printed digits may cost 1e-5 of the terms, but never a visible share of the mass.
    printed = xp.minimum(1e-5 * terms, 1e-3 * abs(vectors.sum(0)) / (1 + steps))
    noise = 16 * eps * terms * (1 + steps)
    margin = (density + printed + noise) / (terms + np.finfo(x.dtype).tiny)
    return Scaled(density / ladder.step, exponent * float(np.log(2))), margin


def within_step(series: Array, fraction: Array) -> tuple[Array, Array]:
    """The density at `fraction` of a step, and the mass absorbed up to there."""
    integrated = [series[power] * (1 / (power + 1)) for power in range(len(series))]
    return horner(series, fraction), fraction * horner(integrated, fraction)


def _at_least_zero(x: Array) -> Array:
    # Where a matrix-exponential density touches zero, rounding may cross it.
    return with_gradient_of(namespace(x).maximum(x, 0), x)
