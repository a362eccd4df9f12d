"""Quantiles of a chain: one descent of its ladder, then Newton steps on a polynomial."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from phjax._arrays import (
    SHORT,
    Array,
    Matrix,
    Vector,
    batch_max,
    gather,
    map_chunks,
    namespace,
    repeat,
    stored,
)
from phjax.linalg._evaluate import SHARED_RUNGS, Landings, landings
from phjax.linalg._floats import power_of_two
from phjax.linalg._ladder import Chain, Ladder, ladder_down_to, left_at_top, times
from phjax.linalg._roots import increasing_root

_PLAIN_STEPS = 2


class Stride(NamedTuple):
    """A length of time t, as the chain sees it from each phase."""

    matrix: Matrix  # exp(A t)
    absorbed: Vector  # the chance of absorption within t
    left: Vector  # and of none

    def falls_short(self, vectors: Array, goal: Array) -> Array:
        """Whether t ends before a goal: a mass to absorb, or minus a mass that must remain."""
        gained, left = times(vectors, self.absorbed), times(vectors, self.left)
        return namespace(goal).where(goal < 0, -left, gained) < goal

    def taken(self, vectors: Array, goal: Array) -> tuple[Array, Array]:
        rest = namespace(goal).where(goal < 0, goal, goal - times(vectors, self.absorbed))
        return times(vectors, self.matrix), rest


class SearchTable(NamedTuple):
    """`Landings` at their true size, laid out so that a call copies none of it."""

    level: Any
    vectors: Array  # a row for each landing
    rising: Array  # the cdf at each landing, and then minus the sf


def search_table(ladder: Ladder, shared: Callable[[], Landings]) -> SearchTable | None:
    """For many phases, where bisecting a table beats a matrix product at each rung."""
    if len(ladder.alpha) <= SHORT:
        return None
    xp = namespace(ladder)
    level, states = shared()
    # The host leaves out what a short ladder does not reach. One shape spares recompilations.
    states = xp.pad(states, ((0, 0), (0, 2**SHARED_RUNGS - states.shape[1])))
    reached = xp.arange(states.shape[1]) < 2.0 ** (ladder.height - level)
    vectors = xp.where(reached, states[:-2] * power_of_two(states[-2]), 0)
    rising = xp.concatenate([xp.where(reached, states[-1], 1), -vectors.sum(0)])
    return SearchTable(level, vectors.T, rising)


def chain_quantile(chain: Chain, lower: Array, upper: Array) -> Array:
    """`ladder_quantile`, with a ladder that is just tall enough."""
    ladder = ladder_down_to(chain, namespace(chain, upper).min(upper, initial=0.5))
    top = search_table(ladder, partial(landings, ladder)) if lower.size >= 2**SHARED_RUNGS else None
    return map_chunks(partial(ladder_quantile, ladder, top), ladder.chunk(), lower, upper)


def ladder_quantile(ladder: Ladder, top: SearchTable | None, lower: Array, upper: Array) -> Array:
    """The x whose cdf is `lower` and whose sf is `upper`, for flat arrays.

    The smaller of the two decides. NaN where the ladder is too short.
    """
    xp = namespace(ladder, lower)
    if top is None:
        levels, vectors = ladder.height - 1, ladder.start(lower)
        absorbed, whole = ladder.atom, xp.zeros_like(lower)
    else:
        levels, landing = top.level, _bisect(top.rising, lower, upper)
        vectors = xp.take(top.vectors, landing, axis=0, mode="clip").T
        absorbed = gather(top.rising, landing)
        whole = landing.astype(lower.dtype)

    def stride(level: Any) -> Stride:
        rung = ladder.rung(level)
        matrix = rung.matrix * power_of_two(rung.exponent)
        return Stride(matrix, rung.absorbed, matrix.sum(-1))

    goal = xp.where(upper < lower, -upper, xp.maximum(lower - absorbed, 0))
    vectors, goal, whole = descend(stride, levels, vectors, goal, whole)
    rest = xp.where(goal < 0, times(vectors, xp.ones_like(ladder.alpha)) + goal, goal)
    x = (whole + fraction_of_step(times(vectors, ladder.integrated_series()), rest)) * ladder.step
    return xp.where(left_at_top(ladder) < upper, x, np.nan)


def descend(
    stride: Callable[[Any], Stride],
    levels: Any,
    vectors: Array,
    goal: Array,
    whole: Array,
    failed: Callable[[Any, Array], Array] | None = None,
) -> tuple[Array, Array, Array]:
    """Take each stride of 2**level steps that falls short of the goal, from the longest down.

    Each adds a binary digit to `whole`, which becomes NaN where `failed(level, vectors)`.
    """
    xp = namespace(vectors, goal)
    # Under vmap the loop is that of the tallest ladder.
    most = levels if xp is np else batch_max(levels).astype(np.int32)

    # The loop counts up: JAX 0.12 runs an unsigned countdown from a constant only once.
    def probe(i: Any, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        (vectors, goal, whole), level = state, most - 1 - i
        own = stride(level)
        short = stored(own.falls_short(vectors, goal) & (level < levels))
        whole = xp.where(level < levels, 2 * whole + short, whole)
        whole = xp.where(failed(level, vectors), np.nan, whole) if failed else whole
        moved, rest = own.taken(vectors, goal)
        return xp.where(short, moved, vectors), xp.where(short, rest, goal), whole

    return repeat(most, probe, (vectors, goal, whole))


def _bisect(rising: Array, lower: Array, upper: Array) -> Array:
    """The last landing before each quantile."""
    xp, count = namespace(rising, lower), len(rising) // 2
    first = xp.where(upper < lower, count, 0).astype(np.int32)
    goal = xp.where(upper < lower, -upper, lower)

    def halve(i: Any, found: Array) -> Array:
        later = found + xp.asarray(count // 2 >> i, np.int32)
        return xp.where(gather(rising, later) < goal, later, found)

    return repeat(count.bit_length() - 1, halve, first) - first


def fraction_of_step(series: Array, rest: Array, guess: Array | None = None) -> Array:
    """The s in [0, 1] where s times the polynomial `series` reaches `rest`."""
    xp = namespace(series, rest)
    # Written out, since XLA reduces across rows several times slower.
    whole_step = sum(series[1:], series[0])
    inside = (rest > 0) & (rest < whole_step)

    def polynomial(s: Array) -> tuple[Array, Array]:
        value, slope = series[-1], xp.zeros((), s.dtype)
        for power in range(len(series) - 2, -1, -1):
            value, slope = value * s + series[power], slope * s + value
        return value, slope

    def residual(s: Array) -> tuple[Array, Array]:
        value, slope = polynomial(s)
        error = xp.log(xp.maximum(s * value, 0) / rest)
        return xp.where(inside, error, 0), xp.where(inside, 1 + s * slope / value, 1)

    def plain_step(_: Any, s: Array) -> Array:
        value, slope = polynomial(s)
        better = s - (s * value - rest) / (value + s * slope)
        return xp.where(inside & (better > 0) & (better < 1), better, s)

    ones = xp.ones_like(rest)
    linear = xp.where(inside, rest / whole_step, 1)
    if guess is None:
        # Compiled, plain steps cost a fraction of the guarded ones, which then only confirm.
        guess = linear if xp is np else repeat(_PLAIN_STEPS, plain_step, linear)
    guess = xp.where(inside & (guess > 0), guess, linear)
    root = increasing_root(residual, ones * np.finfo(rest.dtype).tiny, ones, guess)
    return xp.where(rest <= 0, 0, root)
