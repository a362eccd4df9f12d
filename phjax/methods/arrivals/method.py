"""The shape that every method for arrival processes has."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import numpy as np

from phjax.arrays import Array
from phjax.models.processes import ArrivalProcess
from phjax.models.rules import Rule
from phjax.streams import Stream, Words


class Paths(NamedTuple):
    """Paths side by side, with the lanes along the last axis."""

    key: Words  # each path has its own
    counter: Words  # the first index of its stream that is still unused
    vectors: jax.Array  # (phases, lanes); NaN once a path has failed
    # How many times the usual rounding a vector may hold, after an arrival of tiny density.
    doubt: jax.Array

    def stream(self, offsets: Any = 0) -> Stream:
        return Stream(self.key, self.counter).advance(offsets)


# Intervals and marks of shape (lanes, arrivals), and the paths after them.
Drawn = tuple[jax.Array, jax.Array, Paths]


class ArrivalMethod(NamedTuple):
    """`setup`, `limits` and `work` get a settled process."""

    name: str
    # What the kernel needs, as a pytree of arrays, for a dtype.
    setup: Callable[[Any, np.dtype], Any]
    # The next n arrivals of each path. No loop waits for a failed path.
    kernel: Callable[[Any, Paths, int], Drawn]
    # Whether draws in a dtype would be wrong or would take too long.
    limits: Callable[[Any, np.dtype], Iterable[Rule]]
    takes: type[ArrivalProcess] = ArrivalProcess
    # Whether `setup` works in NumPy, which it then does for a concrete process, and in JAX.
    in_numpy: bool = True
    in_jax: bool = True
    # Where work has no bound: the expected steps of an arrival.
    work: Callable[[Any], Array] | None = None
