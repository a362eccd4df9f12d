"""The rates between phases, as a full matrix or as its few diagonals.

Phases run along the first axes and lanes along the last, so that each operation on a small matrix
is a few vector instructions over many laws.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from phjax._arrays import Array, matmul

# Up to this length, a sum that is written out beats a batch of matrix products.
_WRITTEN_OUT = 32


@partial(jax.jit, static_argnums=2, inline=True)
def contract(a: Array, b: Array, axes: tuple[int, int] = (0, 0)) -> Array:
    """The sum of `a * b` over one axis of each."""
    if a.shape[axes[0]] > _WRITTEN_OUT:
        a, b = jnp.moveaxis(a, axes[0], 0), jnp.moveaxis(b, axes[1], 0)
        return jnp.einsum("k...,k...->...", a, b, precision="highest")
    # A transpose that many slices read would be stored first.
    pairs = zip(jnp.unstack(a, axis=axes[0]), jnp.unstack(b, axis=axes[1]), strict=True)
    first, *rest = (x * y for x, y in pairs)
    return sum(rest, first)


def total(x: Array, axis: int = 0) -> Array:
    """The sum over an axis before the lanes, along which XLA reduces slowly."""
    if x.shape[axis] > _WRITTEN_OUT:
        return x.sum(axis)
    first, *rest = jnp.unstack(x, axis=axis)
    return sum(rest, first)


def row_sums(matrix: Array) -> Array:
    """Of one law's matrix, or of that in each lane."""
    return matrix.sum(1) if matrix.ndim == 2 else total(matrix, 1)


def product(a: Array, b: Array, transposed: bool = False) -> Array:
    """A matrix, or its transpose, times a matrix or a column: of one law, or in each lane."""
    if a.ndim == 2:
        return matmul(a.T if transposed else a, b)
    return contract(a[:, :, None] if b.ndim == 3 else a, b[:, None], (int(not transposed), 0))


class Moves(NamedTuple):
    """How an array of rates is laid out. The rates from a phase to itself are ignored.

    For one law, entry [i, k] is the rate from phase i to phase i + `offsets[k]`: the first offset
    is 0, and a rate past the ends is zero. With no offsets, it is the rate from phase i to phase k.
    Lanes hold the transpose, [k, i, lane].
    """

    offsets: tuple[int, ...] = ()

    def is_diagonal(self, rates: Array) -> Array:
        """For the rates of lanes, against which it broadcasts."""
        rows, phases = np.indices(rates.shape[:2])[..., None]
        return rows == (0 if self.offsets else phases)

    def forward(self, rates: Array, vector: Array) -> Array:
        """A row vector times the matrix."""
        if not self.offsets:
            return contract(rates, vector[:, None], (1, 0))
        terms = [_from(row * vector, -by) for row, by in zip(rates, self.offsets, strict=True)]
        return sum(terms[1:], terms[0])

    def at_targets(self, vector: Array) -> Array:
        """For each rate, the entry of `vector` at the phase that it leads to."""
        if not self.offsets:
            return vector[:, None]
        return jnp.stack([_from(vector, offset) for offset in self.offsets])

    def matrix(self, rates: Array) -> Array:
        """From the rates of one law."""
        if not self.offsets:
            return rates
        size = len(rates)
        bands = zip(rates.T, self.offsets, strict=True)
        found: Any = sum(jnp.where(jnp.eye(size, k=k, dtype=bool), x[:, None], 0) for x, k in bands)
        return found


def _from(vector: Array, offset: int) -> Array:
    """Entry i + `offset` at position i, and zero past the ends."""
    widths = [(-offset, offset, 0)] + [(0, 0, 0)] * (vector.ndim - 1)
    return lax.pad(vector, np.zeros((), vector.dtype), widths) if offset else vector
