"""exp(Ax) on a grid of times, with its derivative.

The nodes are the floats of a few binary digits, so each octave has as many as any other. Scaling
and squaring gives exp(Ax) at the powers of two, and a node is the product of those that its digits
select. No product subtracts, so both tails keep their relative accuracy however stiff A is.
"""

import math
from typing import NamedTuple

import numpy as np

from phjax.fit._types import Floats, Indices

# Taylor's series starts the squaring at 2**-_HALVINGS of the least time and of the least mean stay.
_HALVINGS, _TAYLOR_TERMS = 10, 4
_NEGLIGIBLE = 1e-30


class Grid(NamedTuple):
    """The times 2**e (1 + j / 2**digits), for `octaves` values of e from `first`."""

    first: int
    octaves: int
    digits: int

    @classmethod
    def covering(cls, times: Floats, digits: int) -> "Grid":
        first = math.frexp(times.min())[1] - 1
        return cls(first, math.frexp(times.max() * (1 + 2.0**-digits))[1] - first, digits)

    @property
    def size(self) -> int:
        return self.octaves << self.digits

    def nodes(self) -> Floats:
        octave, step = np.divmod(np.arange(self.size), 1 << self.digits)
        return np.ldexp(1 + step / (1 << self.digits), octave + self.first)

    def locate(self, times: Floats) -> tuple[Indices, Floats]:
        """The node at or below each time, and how far the time is on the way to the next."""
        mantissa, exponent = np.frexp(times)
        fraction, step = np.modf((2 * mantissa - 1) * (1 << self.digits))
        octave = exponent.astype(np.intp) - 1 - self.first
        return (octave << self.digits) + step.astype(np.intp), fraction


class Squares:
    """The transition matrices of an absorbing chain over the powers of two that `grid` needs.

    The absorbing state is the last. Those from number `far` on would underflow: they hold the
    transient block alone, divided by exp(`log_scales`).
    """

    def __init__(self, moves: Floats, exits: Floats, grid: Grid) -> None:
        size, rates = len(exits), moves.sum(1) + exits
        self.grid = grid
        least = min(grid.first, -math.frexp(rates.max())[1]) - max(_HALVINGS, grid.digits)
        self.offset, self._time = grid.first - least, 2.0**least
        self._step = np.zeros((size + 1, size + 1))
        self._step[:size, :size], self._step[:size, size] = moves - np.diag(rates), exits
        self._step *= self._time
        identity = np.eye(size + 1)
        self._horner = [identity]
        for term in range(_TAYLOR_TERMS, 0, -1):
            self._horner.append(identity + self._step.dot(self._horner[-1]) / term)

        count = self.offset + grid.octaves
        self.matrices = np.empty((count, size + 1, size + 1))
        self.matrices[0] = last = self._horner[-1]
        for level, matrix in enumerate(self.matrices[1:]):
            last = last.dot(last, matrix)
            if level % 8 == 7:  # Each squaring doubles the error in the sum of a row.
                last /= last.sum(1, keepdims=True)

        self.log_scales, self._divisors, self.far = np.zeros(count), np.ones(count), count
        if last[:size, :size].max() < _NEGLIGIBLE:
            self.far = int((self.matrices[:, :size, :size].max((1, 2)) < _NEGLIGIBLE).argmax())
            self.matrices[self.far :] = 0
            for level in range(self.far, count):
                block = self.matrices[level - 1, :size, :size]
                square = block.dot(block)
                self._divisors[level] = peak = square.max()
                self.matrices[level, :size, :size] = square / peak
                self.log_scales[level] = 2 * self.log_scales[level - 1] + np.log(peak)
        self.slopes = np.zeros_like(self.matrices)  # `Sweep.pull_back` adds to them

    def levels(self, digit: int) -> slice:
        """For each octave, the matrix of this binary digit. Digit 0 is the last."""
        start = self.offset - self.grid.digits + digit
        return slice(start, start + self.grid.octaves)

    def node_log_scales(self) -> Floats:
        scales = self.log_scales[self.levels(self.grid.digits), None]
        for digit in range(self.grid.digits):
            scales = np.hstack([scales, scales + self.log_scales[self.levels(digit), None]])
        return scales.ravel()

    def pull_back(self) -> tuple[Floats, Floats]:
        """From `slopes` to the derivatives in `moves` and `exits`."""
        transposed, slope = self.matrices.transpose(0, 2, 1), self.slopes[-1]
        for level in range(len(transposed) - 2, -1, -1):
            if level + 1 >= self.far:
                slope = slope / self._divisors[level + 1]
            matrix = transposed[level]
            slope = slope.dot(matrix) + matrix.dot(slope) + self.slopes[level]
        total = np.zeros_like(slope)
        for term, inner in enumerate(self._horner[-2::-1], 1):
            total += slope.dot(inner.T) / term
            slope = self._step.T.dot(slope) / term
        total = (total[:-1] - total.diagonal()[:-1, None]) * self._time
        return total[:, :-1], total[:, -1]


class Sweep:
    """`values[i]` is `start @ M` for the transition matrix M of node i, or `start @ M.T`."""

    def __init__(self, squares: Squares, start: Floats, transpose: bool = False) -> None:
        self._squares, self._start = squares, start
        self._axes = (0, 2, 1) if transpose else (0, 1, 2)
        matrices, grid, rows = squares.matrices.transpose(self._axes), squares.grid, len(start)
        self._table = table = np.empty((grid.octaves, rows << grid.digits, start.shape[1]))
        np.matmul(start, matrices[squares.levels(grid.digits)], out=table[:, :rows])
        for digit in range(grid.digits):
            done = rows << digit
            matrix = matrices[squares.levels(digit)]
            np.matmul(table[:, :done], matrix, out=table[:, done : 2 * done])
        self.values = table.reshape(grid.size, *start.shape)

    def pull_back(self, slopes: Floats) -> Floats:
        """From the derivative in `values`, which is overwritten, to that in `start`."""
        squares, slopes = self._squares, slopes.reshape(self._table.shape)
        transposed = squares.matrices.transpose(self._axes).transpose(0, 2, 1)
        totals = squares.slopes.transpose(self._axes)
        for digit in reversed(range(squares.grid.digits)):
            done, levels = len(self._start) << digit, squares.levels(digit)
            later = slopes[:, done : 2 * done]
            totals[levels] += self._table[:, :done].transpose(0, 2, 1) @ later
            slopes[:, :done] += later @ transposed[levels]
        first, levels = slopes[:, : len(self._start)], squares.levels(squares.grid.digits)
        totals[levels] += self._start.T @ first
        return (first @ transposed[levels]).sum(0)
