"""A state vector times exp(A x), where each point has a vector of its own."""

from typing import Any

import jax
from jax import lax

from phjax._arrays import Array
from phjax.linalg._ladder import Ladder, times


class LaneLadder(Ladder):
    """A ladder whose `alpha` has shape (phases, points)."""

    __slots__ = ()

    def start(self, points: Array) -> Array:
        return self.alpha


def from_vectors(ladder: Ladder, vectors: Array) -> Ladder:
    return LaneLadder(vectors, *ladder[1:])


def within_step(small: Array, terms: int, vectors: Array, fraction: Array) -> jax.Array:
    """`vectors` times exp(`small` * `fraction`), by `terms` terms of the series."""

    def add_term(i: Any, total: Array) -> Array:
        return vectors + times(total, small) * (fraction / (terms - 1 - i))

    return lax.fori_loop(0, terms - 1, add_term, vectors)
