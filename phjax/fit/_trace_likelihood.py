"""The mean log-likelihood of a trace under a Markovian arrival process, started as stationary.

The flows of a process are D0 without its diagonal, D1, ..., DK side by side.
"""

from collections.abc import Callable

import numpy as np
from scipy import special

from phjax.fit._grid import Grid, Squares, Sweep
from phjax.fit._products import Product
from phjax.fit._types import Floats, Indices

_DIGITS = 6
# Keeps the chain of the phases irreducible while the climb closes some of its moves.
_LEAK = 1e-13


class Trace:
    """Each interval as a node of a grid, and each pair of node and mark as a symbol."""

    def __init__(self, intervals: Floats, marks: Indices, kinds: int) -> None:
        self.grid, self.kinds = Grid.covering(intervals, _DIGITS), kinds
        nodes, fractions = self.grid.locate(intervals)
        # Carrying each rounding error on to the next interval of its cell keeps the cell's mean.
        rank = np.argsort(nodes, kind="stable")
        nodes[rank] += np.diff(np.rint(np.cumsum(fractions[rank])), prepend=0).astype(np.intp)
        keys, self.symbols = np.unique(nodes * kinds + marks, return_inverse=True)
        self.nodes, self.marks = np.divmod(keys, kinds)
        self.shares = np.bincount(self.symbols) / len(intervals)
        # What the rounding did to the mean, which shows in a short trace.
        self.stretch = self.shares @ self.grid.nodes()[self.nodes] / intervals.mean()


class _Likelihood:
    def __init__(self, trace: Trace, size: int) -> None:
        self._trace, self._product = trace, Product(trace.symbols, size)
        times = trace.grid.nodes()
        self.rate_range = 1e-6 / times[-1], 1e5 / times[0]
        self.cost = 400 + len(trace.symbols) * (0.11 + size**2 / 200 + size**3 / 8000)

    def _matrices(self, flows: Floats) -> tuple[Floats, Floats, Callable[[Floats], Floats]]:
        """Each symbol's matrix, the logarithm of a factor left out of it, and the derivative."""
        raise NotImplementedError

    def _balance(self, flows: Floats) -> tuple[Floats, Floats]:
        """The chances of the jumps, and the inverse whose column sums are their stationary law."""
        size = len(flows)
        jumps = (flows / flows.sum(1, keepdims=True)).reshape(size, -1, size)
        return jumps, np.linalg.inv((1 + _LEAK) * np.eye(size) - jumps.sum(1) + 1)

    def visits(self, flows: Floats) -> Floats:
        jumps, inverse = self._balance(flows)
        return inverse.sum(0) / (inverse.sum(0) @ jumps[:, 1:].sum((1, 2)))

    def __call__(self, flows: Floats) -> tuple[float, Floats]:
        count = len(self._trace.symbols)
        jumps, inverse = self._balance(flows)
        visits, arriving = np.maximum(inverse.sum(0), 0), jumps[:, 1:].sum(1)
        start = visits @ arriving
        matrices, log_factors, derivative = self._matrices(flows)
        score, by_start, by_matrix = self._product(start, matrices)

        by_start -= 1 / start.sum()
        by_jump = np.zeros_like(jumps) + np.outer(visits, inverse @ (arriving @ by_start))[:, None]
        by_jump[:, 1:] += np.outer(visits, by_start)[:, None]
        by_jump -= (by_jump * jumps).sum((1, 2), keepdims=True)
        slopes = derivative(by_matrix) + by_jump.reshape(flows.shape) / flows.sum(1, keepdims=True)
        score = (score - np.log(start.sum())) / count + log_factors @ self._trace.shares
        return float(score), slopes / count

    def _then_arrival(
        self, waits: Floats, arrivals: Floats
    ) -> tuple[Floats, Callable[[Floats], tuple[Floats, Floats]]]:
        """`waits[u] @ arrivals[:, mark of u]` for each symbol u, and the two derivatives."""
        marks = self._trace.marks
        chosen = arrivals.transpose(1, 0, 2).take(marks, 0)

        def derivative(slopes: Floats) -> tuple[Floats, Floats]:
            by_mark = marks == np.arange(self._trace.kinds)[:, None]
            by_arrival = by_mark @ (waits.transpose(0, 2, 1) @ slopes).reshape(len(marks), -1)
            by_wait = slopes @ chosen.transpose(0, 2, 1)
            return by_wait, by_arrival.reshape(-1, *waits.shape[1:]).transpose(1, 0, 2)

        return waits @ chosen, derivative


class BranchLikelihood(_Likelihood):
    """Of Erlang branches chosen by a Markov chain. A row of the flows is a whole branch.

    Its sum is the rate of each stage, and it has no move without an arrival.
    """

    def __init__(self, trace: Trace, orders: Indices) -> None:
        super().__init__(trace, len(orders))
        self._orders, self._times = orders, trace.grid.nodes()[trace.nodes, None]
        self._powers = (orders - 1) * np.log(self._times) - special.gammaln(orders)

    def _matrices(self, flows: Floats) -> tuple[Floats, Floats, Callable[[Floats], Floats]]:
        size, rates = len(flows), flows.sum(1)
        logs = self._powers + (self._orders - 1) * np.log(rates) - rates * self._times
        peaks = (logs + np.log(rates)).max(1)
        waits = np.exp(np.maximum(logs - peaks[:, None], -200 - np.log(rates)))
        arrivals = flows.reshape(size, -1, size)[:, 1:]
        matrices, pull_back = self._then_arrival(waits[:, None] * np.eye(size), arrivals)

        def derivative(by_matrix: Floats) -> Floats:
            counts = np.einsum("uij,uij->ui", by_matrix, matrices)
            by_rate = (counts * ((self._orders - 1) / rates - self._times)).sum(0)
            slopes = np.pad(pull_back(by_matrix)[1], ((0, 0), (1, 0), (0, 0)))
            return slopes.reshape(flows.shape) + by_rate[:, None]

        return matrices, peaks, derivative


class PhaseLikelihood(_Likelihood):
    """Of any process."""

    def __init__(self, trace: Trace, size: int) -> None:
        super().__init__(trace, size)
        self.cost += (trace.grid.size + len(trace.nodes)) * (0.2 + size**2 / 100)

    def _matrices(self, flows: Floats) -> tuple[Floats, Floats, Callable[[Floats], Floats]]:
        size, nodes = len(flows), self._trace.nodes
        arrivals = flows.reshape(size, -1, size)[:, 1:]
        squares = Squares(flows[:, :size], arrivals.sum((1, 2)), self._trace.grid)
        sweep = Sweep(squares, np.eye(size, size + 1))
        matrices, pull_back = self._then_arrival(sweep.values[nodes, :, :size], arrivals)
        peaks = matrices.reshape(len(nodes), -1).sum(1)[:, None, None]

        def derivative(by_matrix: Floats) -> Floats:
            by_wait, by_arrival = pull_back(by_matrix / peaks)
            by_node = np.zeros_like(sweep.values)
            firsts = np.flatnonzero(np.diff(nodes, prepend=-1))
            by_node[nodes[firsts], :, :size] = np.add.reduceat(by_wait, firsts)
            sweep.pull_back(by_node)
            by_move, by_exit = squares.pull_back()
            return np.hstack([by_move, by_arrival.reshape(size, -1) + by_exit[:, None]])

        return (
            matrices / peaks,
            np.log(peaks.ravel()) + squares.node_log_scales()[nodes],
            derivative,
        )
