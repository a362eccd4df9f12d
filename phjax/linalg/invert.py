"""Quantiles of a chain: one descent of its ladder, then Newton steps on a polynomial."""

from functools import partial
from typing import Any

import numpy as np

from phjax.arrays import Array, map_chunks, namespace, repeat
from phjax.linalg.evaluate import within_step
from phjax.linalg.floats import power_of_two
from phjax.linalg.ladder import Chain, Ladder, ladder_down_to, left_at_top, times
from phjax.linalg.roots import increasing_root


def chain_quantile(chain: Chain, lower: Array, upper: Array) -> Array:
    """The x whose cdf is `lower` and whose sf is `upper`; the smaller of the two decides."""
    ladder = ladder_down_to(chain, namespace(upper).min(upper, initial=0.5))
    return map_chunks(partial(ladder_quantile, ladder), ladder.chunk(), lower, upper)


def ladder_quantile(ladder: Ladder, lower: Array, upper: Array) -> Array:
    """For flat arrays. NaN where the ladder is too short."""
    xp = namespace(ladder, lower)
    from_above = upper < lower
    ones = xp.ones_like(ladder.alpha)

    # `goal` is the mass still to absorb or, from above, the mass that must remain.
    def descend(i: Any, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        vectors, goal, whole = state
        level = ladder.height - 2 - i
        rung = ladder.rung(level)
        matrix = rung.matrix * power_of_two(rung.exponent)
        gained = times(vectors, rung.absorbed)
        taken = xp.where(from_above, times(vectors, matrix.sum(-1)) > goal, gained < goal)
        return (
            xp.where(taken, times(vectors, matrix), vectors),
            xp.where(taken & ~from_above, goal - gained, goal),
            xp.where(taken, whole + power_of_two(xp.asarray(level, whole.dtype)), whole),
        )

    goal = xp.where(from_above, upper, lower - ladder.atom)
    vectors, goal, whole = repeat(
        ladder.height - 1, descend, (ladder.start(lower), goal, xp.zeros_like(lower))
    )
    rest = xp.where(from_above, times(vectors, ones) - goal, goal)
    x = (whole + _fraction(times(vectors, ladder.series), rest)) * ladder.step
    return xp.where(left_at_top(ladder) < upper, x, np.nan)


def _fraction(series: Array, rest: Array) -> Array:
    """The part of a step in which the mass `rest` is absorbed."""
    xp = namespace(series, rest)
    whole_step = within_step(series, 1.0)[1]
    inside = (rest > 0) & (rest < whole_step)

    def residual(fraction: Array) -> tuple[Array, Array]:
        density, gained = within_step(series, fraction)
        error = xp.log(xp.maximum(gained, 0) / rest)
        return xp.where(inside, error, 0), xp.where(inside, fraction * density / gained, 1)

    ones = xp.ones_like(rest)
    guess = xp.where(inside, rest / whole_step, 1)
    root = increasing_root(residual, ones * np.finfo(rest.dtype).tiny, ones, guess)
    return xp.where(rest <= 0, 0, root)
