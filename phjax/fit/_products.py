"""The forward-backward algorithm, as a tree of matrix products.

A pass from one interval to the next would be a Python loop. Multiplying neighbours in pairs gives
the same likelihood in one NumPy call for each level of the tree.
"""

import numpy as np
from scipy import sparse

from phjax.fit._types import Floats, Indices

_CELLS_IN_CACHE = 1 << 18


class _Tree:
    """The product of the first `count` matrices of `store`, whose rest holds the other levels."""

    def __init__(self, store: Floats, count: int) -> None:
        self._levels: list[tuple[Floats, Floats]] = []
        self.log_scale, ones = 0.0, np.ones(store[0].size)
        while count > 1:
            matrices, store, pairs = store[:count], store[count:], count // 2
            products = np.matmul(matrices[0:-1:2], matrices[1::2], out=store[:pairs])
            products = products.reshape(pairs, -1)
            factors = 1 / products.dot(ones)[:, None]
            products *= factors
            store[pairs] = matrices[-1]  # which counts only if it found no partner
            self._levels.append((matrices, factors))
            self.log_scale -= np.log(factors).sum()
            count -= pairs
        self.product = store[0].copy()

    def ends(self, left: Floats, right: Floats) -> tuple[Floats, Floats]:
        """For each matrix M, vectors with `l @ M @ r == left @ product @ right`."""
        left, right = left[None], right[None]
        for matrices, factors in reversed(self._levels):
            pairs = len(factors)
            later = np.einsum("ti,tij->tj", left[:pairs], matrices[0:-1:2])
            sooner = np.einsum("tij,tj->ti", matrices[1::2], right[:pairs])
            left, right = (part.repeat(2, 0)[: len(matrices)] for part in (left, right))
            np.multiply(later, factors, out=left[1::2])
            np.multiply(sooner, factors, out=right[0:-1:2])
        return left, right


def _store(count: int, size: int) -> Floats:
    return np.empty((2 * count + count.bit_length() + 1, size, size))


class Product:
    """log(start @ matrices[symbols[0]] @ matrices[symbols[1]] @ ... @ 1), and its derivatives."""

    def __init__(self, symbols: Indices, size: int) -> None:
        length, kinds = max(_CELLS_IN_CACHE // size**2, 4096), symbols.max() + 1
        self._blocks = np.array_split(symbols, -(-len(symbols) // length))
        self._sums = [
            sparse.csc_array((np.ones(len(b)), b, np.arange(len(b) + 1)), shape=(kinds, len(b)))
            for b in self._blocks
        ]
        # Fresh memory for each call would cost as much as the products.
        self._store = _store(len(self._blocks[0]), size)

    def _tree(self, matrices: Floats, block: Indices) -> _Tree:
        matrices.take(block, 0, out=self._store[: len(block)], mode="clip")
        return _Tree(self._store, len(block))

    def __call__(self, start: Floats, matrices: Floats) -> tuple[float, Floats, Floats]:
        """The logarithm, its derivative in `start`, and that in `matrices`."""
        count, size = len(self._blocks), len(start)
        products, log_scale = _store(count, size), 0.0
        for at, block in enumerate(self._blocks):
            tree = self._tree(matrices, block)
            products[at] = tree.product
            log_scale += tree.log_scale
        top = _Tree(products, count)
        likelihood = start @ top.product.sum(1)
        lefts, rights = top.ends(start / likelihood, np.ones(size))
        slopes = np.zeros((len(matrices), size**2))
        for at in reversed(range(count)):
            if at < count - 1:  # Building a tree again keeps the memory small.
                tree = self._tree(matrices, self._blocks[at])
            left, right = tree.ends(lefts[at], rights[at])
            outer = np.einsum("ti,tj->tij", left, right, out=self._store[: len(left)])
            slopes += self._sums[at] @ outer.reshape(len(left), -1)
        score = float(np.log(likelihood) + top.log_scale + log_scale)
        return score, top.product.sum(1) / likelihood, slopes.reshape(matrices.shape)
