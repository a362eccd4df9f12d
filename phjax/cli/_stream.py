"""Draws in blocks of a fixed size and place, so that runs join to the last bit."""

from collections.abc import Iterator
from itertools import chain, pairwise
from typing import Any

import jax
import numpy as np

import phjax
from phjax._arrays import default_float
from phjax._errors import Refusal
from phjax.methods._work import MOST_STEPS_A_CALL
from phjax.models._rules import enforce
from phjax.plot._law import is_process
from phjax.sampling._arrivals import MOST_ARRIVALS
from phjax.sampling._clock import HostClock
from phjax.sampling._in_time import expected_within, few_enough
from phjax.sampling._sampler import steps_a_sample

BLOCK = 2**16
_STEPS_A_BLOCK = 2**24

Block = tuple[np.ndarray, np.ndarray | None]  # Samples or intervals, and marks.


class Stream:
    """The samples of a law, or one path of a process, for a seed."""

    def __init__(self, model: Any, seed: int, method: str, exact: bool) -> None:
        with jax.enable_x64(True):  # Otherwise a seed loses its upper half.
            self.key = jax.random.key(seed)
        self.model, method = model, method.replace("-", "_")
        self.sampler: Any = None
        if is_process(model):
            self.method = None if method == "auto" else method
        else:
            self.sampler = phjax.prepare(model, method, exact=exact)
            self.method = self.sampler.method
        # Of one row of the output: a sample, or an interval and its mark.
        self.dtype = self.sampler.dtype if self.sampler else default_float()
        self.row: tuple[int, ...] = (2,) if is_process(model) else ()
        if isinstance(model, phjax.MultivariatePhaseType):
            self.row = model.rewards.shape[1:]

    def blocks(
        self, start: int, count: int, advance: Any = None, expected: int | None = None
    ) -> Iterator[Block]:
        """`advance` is told of every draw made, also of those before `start` in a path.

        A caller that will stop early says how many draws are `expected`.
        """
        if not count:
            return
        end = start + count
        self._check_work(count if expected is None else expected)
        whole = self._path(start) if self.sampler is None else self._samples(start, count)
        for first, (values, marks) in whole:
            part = slice(max(start - first, 0), end - first)
            if not np.isfinite(values[part]).all():
                raise Refusal(f"a draw from index {first} on is not finite; try float64")
            if advance:
                advance(len(values[: part.stop] if self.sampler is None else values[part]))
            if len(values[part]):
                yield values[part], None if marks is None else marks[part]
            if first + len(values) >= end:
                return

    def timed_blocks(
        self, until: float | None, timestamps: bool, start: int, count: int, advance: Any = None
    ) -> Iterator[Block]:
        """The `blocks` of a path before `until`, with times in place of intervals if asked."""
        self._check_intervals()
        _check_skipped(start)
        end, first, clock = start + count, 0, HostClock()
        work = end if until is None else self.expected_within(until, end)
        for intervals, marks in self.blocks(0, end, advance, work):
            times = clock.times(intervals)
            within = len(times) if until is None else int(np.searchsorted(times, until))
            part = slice(max(start - first, 0), within)
            if len(values := (times if timestamps else intervals)[part]):
                yield values, None if marks is None else marks[part]
            if within < len(times):
                return
            first += len(times)

    def expected_within(self, until: float, most: int) -> int:
        """About how many draws come before `until`, or `most` if that is less."""
        self._check_intervals()
        if self.sampler is None:
            expected = float(expected_within(self.model, np.array(until)))
        else:
            expected = until / max(float(self.model.mean()), np.finfo(float).tiny)
        expected = expected if expected < most else most
        enforce([few_enough(expected, MOST_ARRIVALS, "give -n as well", "--until")])
        return int(expected)

    def _check_intervals(self) -> None:
        if self.sampler and (self.row or self.model.support()[0] < 0):
            raise Refusal("--until and --timestamps need intervals: single numbers, none negative")

    def _check_work(self, count: int) -> None:
        steps = self.sampler and steps_a_sample(self.sampler)
        if steps and steps * count > MOST_STEPS_A_CALL:
            mend = "split the run by --start" if self.row else "leave out --method"
            raise Refusal(
                f"method {self.method!r} would take about {steps * count:.3g} steps, and the "
                f"limit is {MOST_STEPS_A_CALL:g}; {mend}"
            )

    def _samples(self, start: int, count: int) -> Iterator[tuple[int, Block]]:
        steps = steps_a_sample(self.sampler)
        size = min(BLOCK, 2 ** int(np.log2(max(_STEPS_A_BLOCK / max(steps or 1, 1, *self.row), 1))))
        firsts = range(start - start % size, start + count, size)
        drawn = (self.sampler.sample(self.key, (size,), start=first) for first in firsts)
        # Staying one block ahead lets JAX draw while the last one is written.
        for first, (block, _) in zip(firsts, pairwise(chain(drawn, [None])), strict=True):
            yield first, (np.asarray(block), None)

    def _path(self, start: int) -> Iterator[tuple[int, Block]]:
        _check_skipped(start)
        first, state = 0, None
        while True:
            intervals, marks, state = phjax.arrivals(
                self.key, self.model, BLOCK, state=state, method=self.method
            )
            yield first, (np.asarray(intervals), np.asarray(marks))
            first += BLOCK


def _check_skipped(start: int) -> None:
    if start > MOST_ARRIVALS:
        raise Refusal(
            f"a path is drawn from its first arrival, so --start has a limit of "
            f"{MOST_ARRIVALS:g}; for independent paths use other seeds"
        )
