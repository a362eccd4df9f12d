"""The log-likelihood of a phase-type law, at a cost that does not grow with the data.

A law of n phases is an n + 1 by n + 1 array of flows. Row i holds the rates from phase i to each
phase and, last, to absorption. The last row is proportional to the initial probabilities.
"""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from phjax.fit._grid import Grid, Squares, Sweep
from phjax.fit._observations import LONGEST_STAY, Spans
from phjax.fit._types import Floats, Indices, sums_by

# The columns that follow those of the grid's widths.
DENSITY, SURVIVAL = 0, 1


class Terms:
    """log P(lower < X <= lower + width) for pairs of nodes of a grid.

    That is the phases' probabilities at `lower`, times their chances of absorption within `width`.
    Node `grid.size` is a lower end of 0; the widths go on with `DENSITY` and `SURVIVAL`.
    """

    def __init__(self, grid: Grid, lowers: Indices, widths: Indices, size: int) -> None:
        self._grid, self._lowers = grid, lowers
        self._bounded = bool((widths < grid.size).any())
        self._widths = widths if self._bounded else widths - grid.size
        self._by_lower = _summing(lowers, grid.size + 1)
        self._by_width = _summing(self._widths, grid.size * self._bounded + 2)
        nodes = grid.nodes()
        self.rate_range = 1 / (LONGEST_STAY * nodes[-1]), 1e3 * size / nodes[0]
        cells = (grid.size * (1 + self._bounded) + 2 * len(lowers)) * (size + 4)
        self.cost = 200 + (grid.octaves + 14) * (5 + size**3 / 6000) + cells * (3 + size / 10) / 1e3

    def visits(self, flows: Floats) -> Floats:
        jumps = flows[:, :-1] / flows.sum(1, keepdims=True)
        return np.append(np.linalg.solve(np.eye(len(jumps) - 1) - jumps[:-1].T, jumps[-1]), 1)

    def logs(self, flows: Floats) -> tuple[Floats, Callable[[Floats], Floats]]:
        """The terms, and the derivative in `flows` of a weighted sum of them."""
        grid, total = self._grid, flows[-1].sum()
        start, exits = flows[-1:] / total, flows[:-1, -1]
        squares = Squares(flows[:-1, :-1], exits, grid)
        forward = Sweep(squares, start)
        rows = np.concatenate([forward.values[:, 0], start]).take(self._lowers, 0)
        table = np.ones((2, len(flows)))
        table[DENSITY, :-1] = exits
        if self._bounded:
            backward = Sweep(squares, np.eye(len(flows))[-1:], transpose=True)
            certain = max(squares.far - squares.offset, 0) << grid.digits
            table = np.concatenate([backward.values[:, 0], table])
            table[certain : grid.size] = 1
        table[:, -1] = 0
        columns = table.take(self._widths, 0)
        chances = np.einsum("ij,ij->i", rows, columns) + 1e-290
        logs = np.log(chances)
        if squares.log_scales[-1]:
            logs += np.append(squares.node_log_scales(), 0)[self._lowers]

        def derivative(weights: Floats) -> Floats:
            factors = (weights / chances)[:, None]
            by_lower = self._by_lower @ (factors * columns)
            by_width = self._by_width @ (factors * rows)
            slopes = np.empty_like(flows)
            by_start = forward.pull_back(by_lower[:-1])[0] + by_lower[-1]
            slopes[-1] = (by_start - by_start.dot(start[0])) / total
            if self._bounded:
                by_width[certain : grid.size] = by_width[:, -1] = 0
                backward.pull_back(by_width[:-2])
            slopes[:-1, :-1], slopes[:-1, -1] = squares.pull_back()
            slopes[:-1, -1] += by_width[DENSITY - 2, :-1]
            return slopes

        return logs, derivative


class Likelihood(Terms):
    """Each span gives its weight to the nodes around it, in the proportions that keep its mean.

    The error is of second order in the grid's spacing, and the likelihood lost by maximising this
    in place of the exact one is of fourth order.
    """

    def __init__(self, spans: Spans, size: int, digits: int) -> None:
        grid = Grid.covering(spans.ends(), digits)
        at_zero, bounded = spans.lower == 0, (spans.width > 0) & (spans.width < np.inf)
        lowers, up = grid.locate(spans.lower)
        widths, out = grid.locate(np.where(bounded, spans.width, 0))
        lowers[at_zero], up[at_zero], out[~bounded] = grid.size, 0, 0
        widths[~bounded] = grid.size + np.where(spans.width[~bounded], SURVIVAL, DENSITY)
        stride = grid.size + 2
        keys = lowers * stride + widths + np.array([[0], [1], [stride], [stride + 1]])
        shares = np.stack([(1 - up) * (1 - out), (1 - up) * out, up * (1 - out), up * out])
        pairs, index = np.unique(keys[shares > 0], return_inverse=True)
        self.weights = sums_by(index, (shares * spans.weights)[shares > 0])
        super().__init__(grid, pairs // stride, pairs % stride, size)
        self.rate_range = self.rate_range[0] * spans.information(), self.rate_range[1]

    def __call__(self, flows: Floats) -> tuple[float, Floats]:
        logs, derivative = self.logs(flows)
        return float(logs.dot(self.weights)), derivative(self.weights)


def _summing(index: Indices, size: int) -> sparse.csr_array:
    """The matrix that adds up the rows with the same index."""
    entries = np.ones(len(index)), (index, np.arange(len(index)))
    return sparse.csr_array(entries, shape=(size, len(index)))
