"""The pdf, cdf and sf of a chain, read off its ladder."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from phjax._arrays import (
    SHORT,
    Array,
    abs,
    batch_max,
    gather,
    map_chunks,
    matmul,
    namespace,
    repeat,
    stop_gradient,
    with_gradient_of,
)
from phjax.linalg._floats import Scaled, Values, exponent_of, power_of_two
from phjax.linalg._ladder import MOST_RUNGS, Chain, Ladder, Rung, step_of, times

# Many points share their climb of this many top rungs.
SHARED_RUNGS = 12


class Landings(NamedTuple):
    """The state after every combination of the rungs from `level` up."""

    level: Any
    states: Array


def ladder_values(ladder: Ladder, x: Array, shared: Callable[[], Landings]) -> Values:
    """At x >= 0 within the ladder's reach or past `MOST_RUNGS`. `shared` gives its landings."""
    top = shared() if x.size >= 2**SHARED_RUNGS else None
    return map_chunks(partial(_values, ladder, top), ladder.chunk(), x)


def height_for(chain: Chain, x: Array) -> Any:
    """How many rungs reach every x."""
    xp = namespace(chain, x)
    steps = xp.minimum(xp.max(stop_gradient(x), initial=0) / step_of(chain.A), 2.0**MOST_RUNGS)
    height = xp.clip(exponent_of(steps) + 1, 1, MOST_RUNGS).astype(np.int32)
    return int(height) if xp is np else batch_max(height)


def landings(ladder: Ladder) -> Landings:
    level, whole = landing_steps(ladder)
    return Landings(level, _climb(ladder, first_state(ladder, whole), whole, level, ladder.height))


def landing_steps(ladder: Ladder) -> tuple[Any, Array]:
    """The lowest shared rung, and the number of steps to each landing."""
    xp, dtype = namespace(ladder), ladder.series.dtype
    level = xp.maximum(ladder.height - SHARED_RUNGS, 0)
    count = 2 ** (SHARED_RUNGS if xp is not np else min(SHARED_RUNGS, ladder.height))
    return level, xp.arange(count, dtype=dtype) * power_of_two(xp.asarray(level, dtype))


def ladder_state(
    ladder: Ladder, steps: Array, top: Landings | None = None
) -> tuple[Array, Array, Array, Array]:
    """After the whole part of `steps`: (vectors, their exponent, the cdf, the fraction left)."""
    xp = namespace(ladder, steps)
    whole = xp.floor(stop_gradient(steps))
    if top is None:
        state = _climb(ladder, first_state(ladder, whole), whole, 0, ladder.height)
    else:
        landing = (whole * power_of_two(xp.asarray(-top.level, whole.dtype))).astype(np.int32)
        state = _climb(ladder, landed(top.states, landing), whole, 0, top.level)
    return state[:-2], stop_gradient(state[-2]), state[-1], steps - whole


def landed(states: Array, landing: Array) -> Array:
    """The columns `landing` of `states`."""
    xp = namespace(states)
    if len(states) <= SHORT:
        return xp.stack([gather(row, landing) for row in states])
    return xp.take(states.T, landing, axis=0, mode="clip").T


def first_state(ladder: Ladder, points: Array) -> Array:
    """A state has a row for each phase, then one for their common exponent, and the cdf."""
    xp = namespace(ladder, points)
    zeros = xp.zeros_like(points)[None]
    return xp.concatenate([ladder.start(points), zeros, zeros + ladder.atom])


def _climb(ladder: Ladder, state: Array, whole: Array, low: Any, high: Any) -> Array:
    """Take those rungs from `low` up to `high` that the binary digits of `whole` name."""
    return repeat(high - low, lambda i, now: take_rung(ladder, whole, high - 1 - i, now), state)


def take_rung(ladder: Ladder, whole: Array, level: Any, state: Array) -> Array:
    xp, rung = namespace(ladder, state), ladder.rung(level)
    vectors, exponent, absorbed = state[:-2], stop_gradient(state[-2]), state[-1]
    shift = rescaling(vectors, rung)
    moved = times(vectors, rung.matrix) * power_of_two(-shift)
    absorbed = absorbed + times(vectors, rung.absorbed) * power_of_two(exponent)
    after = xp.concatenate([moved, (exponent + rung.exponent + shift)[None], absorbed[None]])
    return xp.where(is_taken(whole, level), after, state)


def is_taken(whole: Array, level: Any) -> Array:
    xp = namespace(whole, level)
    digits = xp.floor(whole * power_of_two(xp.asarray(-level, whole.dtype)))
    return digits != 2 * xp.floor(digits / 2)


def rescaling(vectors: Array, rung: Rung) -> Array:
    """The power of two that `vectors` are divided by as they take `rung`."""
    shift = exponent_of(times(abs(stop_gradient(vectors)), abs(stop_gradient(rung.matrix)).sum(-1)))
    if len(vectors) <= np.finfo(vectors.dtype).maxexp // 8:
        return shift
    # The weights along a long chain spread wider than floats do, and scaling up would hide that
    # the least of them, which matter later, are lost.
    return namespace(shift).where((rung.matrix < 0).any(), shift, 0)


def steps_to(ladder: Ladder, x: Array) -> tuple[Array, Array]:
    """How many steps are taken towards x, and how many times as far x lies.

    Past the last rung only the slowest decay is left, and its logarithm is linear in x.
    """
    xp = namespace(ladder, x)
    reach = 2.0**MOST_RUNGS * (1 - float(np.finfo(x.dtype).eps))
    stretch = xp.maximum(x * (1 / reach) / ladder.step, 1)
    return xp.where(stretch > 1, reach, x / ladder.step), stretch


def _values(ladder: Ladder, top: Landings | None, x: Array) -> Values:
    xp, info = namespace(ladder, x), np.finfo(x.dtype)
    steps, stretch = steps_to(ladder, x)
    vectors, exponent, absorbed, fraction = ladder_state(ladder, steps, top)
    powers = powers_of(fraction, ladder.series.shape[1])
    density = _series_value(vectors, ladder.series, powers)
    gained = fraction * _series_value(vectors, ladder.integrated_series(), powers)
    left = times(vectors, xp.ones_like(ladder.alpha)) - gained
    known = xp.where((stretch > 1) & (exponent > info.minexp), np.nan, xp.ones_like(x))
    log_scale = exponent * float(np.log(2)) * stretch * known
    return Values(
        Scaled(cleaned(density) / ladder.step, log_scale),
        Scaled(cleaned(absorbed + gained * power_of_two(exponent)), known - 1),
        Scaled(cleaned(left), log_scale),
    )


def checked_density(ladder: Ladder, x: Array, eps: float) -> tuple[Scaled, Array]:
    """The density within the ladder's reach, and a margin that is negative only if the density
    is, beyond what printed parameters and roundings of size `eps` explain."""
    xp = namespace(ladder, x)
    steps = x / ladder.step
    vectors, exponent, _, fraction = ladder_state(ladder, steps)
    powers = powers_of(fraction, ladder.series.shape[1])
    density = _series_value(vectors, ladder.series, powers)
    terms = _series_value(abs(vectors), abs(ladder.series), powers)
    # Printed digits may cost 1e-5 of the terms, also of those that cancel in an exit rate, but
    # never a visible share of the mass.
    first = ladder.rung(0)
    moves = first.matrix * power_of_two(first.exponent) - xp.eye(len(vectors), dtype=x.dtype)
    entries = xp.maximum(terms, times(abs(vectors), abs(moves).sum(-1)))
    printed = xp.minimum(1e-5 * entries, 1e-3 * abs(vectors.sum(0)) / (1 + steps))
    noise = 16 * eps * terms * (1 + steps)
    margin = (density + printed + noise) / (terms + np.finfo(x.dtype).tiny)
    # Rounding in alpha may give a slower phase a weight of either sign, which shows this far out.
    faded = abs(vectors).sum(0) * power_of_two(exponent) < 64 * eps * abs(ladder.alpha).sum()
    margin = xp.where(faded, abs(margin), margin)
    return Scaled(density / ladder.step, exponent * float(np.log(2))), margin


def powers_of(x: Array, count: int) -> Array:
    """x**0 to x**(count - 1), as rows. Products keep the derivative at zero, as `pow` does not."""
    xp = namespace(x)
    powers = xp.ones((count, 1), x.dtype)
    for bit in range((count - 1).bit_length()):
        powers, x = powers * xp.where((xp.arange(count)[:, None] >> bit) & 1, x, 1), x * x
    return powers


def _series_value(vectors: Array, series: Array, powers: Array) -> Array:
    # A product with the powers compiles far quicker than Horner's rule, above all in reverse.
    return times(
        vectors * matmul(series, powers), namespace(series).ones(len(series), series.dtype)
    )


def cleaned(x: Array) -> Array:
    # Where a matrix-exponential density touches zero, rounding may cross it. And just above
    # underflow, some terms of a sum have already been lost.
    least = 1024 * float(np.finfo(x.dtype).tiny)
    return with_gradient_of(namespace(x).where(x < least, 0, x), x)
