"""What a method for arrival processes draws."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax

from phjax._streams import Stream, Words
from phjax.methods._method import Method


class Paths(NamedTuple):
    """Paths side by side, with the lanes along the last axis."""

    key: Words  # each path has its own
    counter: Words  # the first index of its stream that is still unused
    vectors: jax.Array  # (phases, lanes); NaN once a path has failed
    # How many times the usual rounding a vector may hold, after an arrival of tiny density.
    error_bound: jax.Array

    def stream(self, offsets: Any = 0) -> Stream:
        return Stream(self.key, self.counter).advance(offsets)


# Intervals and marks of shape (lanes, arrivals), and the paths after them.
Drawn = tuple[jax.Array, jax.Array, Paths]


# Its kernel gives the next n arrivals of each path, and no loop of it waits for a failed path.
ArrivalMethod = Method[Any, Any, Callable[[Any, Paths, int], Drawn]]
