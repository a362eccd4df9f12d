"""Positive roots of many increasing functions at once."""

from collections.abc import Callable
from typing import Any

import numpy as np

from phjax._arrays import Array, abs, namespace, repeat_while, stored

# Newton alone at first, then every other step bisects: enough to exhaust any float bracket.
_FREE_STEPS = 12
MOST_STEPS = _FREE_STEPS + 2 * 70


def increasing_root(
    residual: Callable[..., tuple[Array, Array]],
    low: Array,
    high: Array,
    guess: Array,
    *data: Array,
) -> Array:
    """The x between `low` > 0 and `high` where `residual` changes sign, or NaN.

    `residual(x, *data)` gives the logarithm of a ratio and its derivative in log x. On these
    scales a power law, such as a cdf near zero, is a straight line. An entry stops moving once it
    has converged, so it does not depend on the others. If all that differs between the entries
    is passed as `data`, the host also stops evaluating it.
    """
    xp = namespace(low, high, guess)
    eps = float(np.finfo(guess.dtype).eps)

    # The sign of x marks convergence, which keeps the loop to one array.
    def refine(state: tuple[Any, Array], data: tuple[Array, ...] = data) -> tuple[Any, Array]:
        count, (x, before_low, before_high) = state

        def narrowed(below: Array) -> tuple[Array, Array]:
            return xp.where(below, x, before_low), xp.where(below, before_high, x)

        error, slope = residual(abs(x), *data)
        low, high = narrowed(error < 0)
        step = -error / slope
        newton = x * xp.exp(step)
        close = xp.maximum(abs(error), abs(step)) < eps**0.5 / 8
        settled = (abs(error) <= eps) | (abs(step) <= eps / 2) | (high <= low * (1 + 4 * eps))
        trusted = (newton > low) & (newton < high) & ((count < _FREE_STEPS) | (count % 2 == 0))
        moved = xp.where(trusted, newton, xp.sqrt(low) * xp.sqrt(high))
        moved = xp.where(close, -newton, xp.where(settled, -x, moved))
        moved = stored(xp.where(x > 0, moved, x))
        # The direction of the move gives the bracket too, with no second look at the residual.
        return count + 1, xp.stack([moved, *narrowed(moved > x)])

    def refine_the_rest(state: tuple[Any, Array]) -> tuple[Any, Array]:
        count, points = state
        rest = points[0] > 0
        count, points[:, rest] = refine((count, points[:, rest]), tuple(d[rest] for d in data))
        return count, points

    start = xp.stack(xp.broadcast_arrays(xp.clip(guess, low, high), low, high))
    _, (x, _, _) = repeat_while(
        lambda state: (state[0] < MOST_STEPS) & (state[1][0] > 0),
        refine_the_rest if xp is np and data else refine,
        (0, start),
    )
    return xp.where(x > 0, np.nan, -x)
