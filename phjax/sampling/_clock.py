"""Clocks that do not drift, however many intervals they add up."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from phjax._arrays import Array, namespace, stored
from phjax._streams import Words
from phjax._xla import as_one_kernel

# The high word of a clock stops here, beyond the last window.
_STOP = np.uint32(2**30)
# Float32 tells the nearest edge among this many windows.
_RESOLVED = 2**20
# Sums that run side by side.
_LANES = 2**7


class HostClock:
    """Turns the blocks of one path into float64 times, whatever the blocks' sizes."""

    def __init__(self) -> None:
        self._sum = self._lost = 0.0

    def times(self, intervals: Array) -> np.ndarray:
        steps = np.asarray(intervals, float)
        sums = np.cumsum(np.append(self._sum, steps))
        # Knuth's two-sum gives what each addition lost.
        added = np.diff(sums)
        errors = (sums[:-1] - (sums[1:] - added)) + (steps - added)
        lost = np.cumsum(np.append(self._lost, errors))
        self._sum, self._lost = sums[-1], lost[-1]
        return sums[1:] + lost[1:]


class Grid(NamedTuple):
    """Equal windows on a clock of 64-bit integers, which needs no float64.

    A tick is a power of two, about 2**-61 of all the windows together. So a float32 interval is
    nearly always a whole number of ticks, and sums of ticks are exact.
    """

    unit: Array  # takes a time to units of 2**32 ticks
    width: Words  # the whole ticks of a window
    fraction: Array  # and the rest

    def clocks(self, clock: Words, intervals: jax.Array) -> tuple[Words, Words]:
        """The clocks after all of `intervals` (lanes, arrivals), and after each.

        Few lanes are cut into segments that run side by side, so those have a column for each
        segment of each lane.
        """
        lanes, n = intervals.shape
        segments = math.gcd(n, 2 ** (min(_LANES // lanes, n // 16) | 1).bit_length() // 2)
        rows = stored(intervals.reshape(lanes * segments, -1).T)
        ticks = _words(jnp.minimum(rows * self.unit, float(_STOP)), jnp.round)[0]
        zero = Words(*[jnp.zeros(lanes * segments, np.uint32)] * 2)
        totals, within = as_one_kernel(_running_sums, True)(ticks, zero)
        totals = Words(*(word.reshape(lanes, -1).T for word in totals))
        last, starts = lax.scan(lambda clock, total: (_sum(clock, total), clock), clock, totals)
        return last, _sum(Words(*(stored(word.T.ravel()) for word in starts)), within)

    def window(self, clock: Words, windows: int) -> jax.Array:
        """The window that holds each time, or `windows` past the last."""
        per_window = 1 / self.width.to_float(np.float32)

        def from_edge(edge: jax.Array) -> Words:
            high, low = clock.minus(self._edge(edge))
            return Words(high.view(np.int32), low)

        def nearest(edge: Any, ticks: Words) -> jax.Array:
            more = jnp.round(ticks.to_float(np.float32) * per_window)
            return jnp.clip(edge + jnp.minimum(more, windows).astype(np.int32), 0, windows)

        edge = nearest(0, clock)
        if windows > _RESOLVED:
            edge = nearest(edge, from_edge(edge))
        return edge - (from_edge(edge).high < 0)

    def _edge(self, number: jax.Array) -> Words:
        count, half = number.astype(np.uint32), np.uint32(16)
        (a, b), (c, d) = (
            (word >> half, word & np.uint32(0xFFFF)) for word in (count, self.width.low)
        )
        middle = a * d + (b * d >> half)
        carry = a * c + (middle >> half) + ((middle & np.uint32(0xFFFF)) + b * c >> half)
        whole = Words(count * self.width.high + carry, count * self.width.low)
        rest = (number.astype(self.fraction.dtype) * self.fraction).astype(np.uint32)
        return whole.plus(Words(np.uint32(0), rest))


def _sum(clock: Words, ticks: Words) -> Words:
    high, low = clock.plus(ticks)
    return Words(jnp.minimum(high, _STOP), low)


def _running_sums(ticks: Words, start: Words) -> tuple[Words, Words]:
    return lax.scan(lambda clock, more: (_sum(clock, more),) * 2, start, ticks)


def grid_of(width: Array, windows: int, dtype: np.dtype) -> Grid:
    """A `width` on the host keeps all its digits, whatever `dtype` is."""
    xp = namespace(width)
    unit = xp.ldexp(xp.ones_like(width), 30 - windows.bit_length() - xp.frexp(width)[1])
    ticks, fraction = _words(width * unit, xp.floor)
    return Grid(unit.astype(dtype), ticks, fraction.astype(dtype))


def _words(high: Array, whole: Any) -> tuple[Words, Array]:
    """`high` times 2**32, made `whole`, and what that leaves."""
    upper = namespace(high).floor(high)
    lower = (high - upper) * 2.0**32
    return Words(upper.astype(np.uint32), whole(lower).astype(np.uint32)), lower - whole(lower)
