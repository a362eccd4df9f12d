"""The form of a discrete phase-type law."""

import math
from collections.abc import Iterator
from typing import Any, NoReturn

import numpy as np

from phjax._arrays import (
    Array,
    Matrix,
    Points,
    Scalar,
    Vector,
    batch_max,
    map_chunks,
    matmul,
    namespace,
    repeat_while,
    stop_gradient,
)
from phjax._cache import cached
from phjax._errors import Unsupported
from phjax._xla import size_for
from phjax.linalg._floats import Scaled, Values, exponent_of
from phjax.linalg._inverse import occupancy, reaches
from phjax.linalg._ladder import generator
from phjax.linalg._powers import Mass, one_short_of, squarings, steps_to_reach
from phjax.models._form import Law
from phjax.models._rules import Rule

# Traced points and quantiles are below 2 to this power. On the host they have no limit.
TRACED_LEVELS = 64


class DiscreteLaw(Law):
    """P(N > n) = alpha P**n 1. `atom` is 1 - sum(alpha) and `exits` is 1 - P 1, both uncancelled.

    What needs a density asks for `values` or `quantile`, which refuse.
    """

    atom: Array
    alpha: Vector
    P: Matrix
    exits: Vector

    @property
    def size(self) -> int:
        return len(self.alpha)

    def rules(self) -> Iterator[Rule]:
        yield Rule(
            reaches(self.P, self.exits > 0),
            self.exits,
            "phase {at} of P has no path to absorption; some row that it leads to must sum to less "
            "than 1. Drop the row and column of an absorbing state, and give a chance of staying "
            "that is very near 1 in float64",
        )

    def values(self, x: Points) -> NoReturn:
        raise Unsupported(
            "this needs a law with a density, and a DiscretePhaseType has none; it has pmf and "
            "logpmf"
        )

    def quantile(self, lower: Points, upper: Points) -> NoReturn:
        self.values(lower)

    @cached
    def visits(self) -> Matrix:
        """inv(I - P): the mean number of steps taken from j, for a start in i."""
        return occupancy(generator(self.P, self.exits), self.exits)

    def moment(self, k: int) -> Array:
        # Row j is the sum over n of n**j alpha P**(n - 1). Expanding (n + 1)**j gives it from
        # the rows before, with no subtraction.
        xp, visits = namespace(self), self.visits()
        rows = matmul(self.alpha, visits)[None]
        for j in range(1, k + 1):
            binomials = np.array([math.comb(j, i) for i in range(j)], float)
            earlier = matmul(xp.asarray(binomials, rows.dtype), rows)
            rows = xp.vstack([rows, matmul(self.alpha + matmul(earlier, self.P), visits)])
        moment = matmul(rows[-1], self.exits)
        return xp.where(xp.isnan(moment), np.inf, moment)

    def variance(self) -> Array:
        return self.moment_about(self.moment(1), 2)

    def moment_about(self, centre: Scalar, k: int) -> Array:
        """E[(N - centre)**k], from the central moments of each phase: raw ones would cancel."""
        xp, visits = namespace(self), self.visits()
        means = visits.sum(-1)
        after = matmul(self.P, means)
        central = [xp.ones_like(means), xp.zeros_like(means)]

        def shifted(shift: Array, order: int, terms: int) -> Any:
            return sum(
                math.comb(order, j) * shift ** (order - j) * central[j] for j in range(terms)
            )

        # A step from i to j moves the mean by `change`, and absorption by minus `after`.
        change = means - after[:, None]
        for order in range(2, k + 1):
            # The changes average zero, which takes out a term that is all rounding in a long law.
            last = central[-1]
            steps = shifted(change, order, order - 1) + order * change * (last - last[:, None])
            ends = (-after) ** order + order * after * last
            central.append(matmul(visits, (self.P * steps).sum(-1) + self.exits * ends))
        return matmul(self.alpha, shifted(means - centre, k, k + 1)) + self.atom * (-centre) ** k

    def support(self) -> tuple[Array, Array]:
        """The least and the greatest N that can occur."""
        xp, links, size = namespace(self), self.P > 0, self.size

        def step(state: Any) -> Any:
            phases, steps, least = state
            steps = steps + (phases.any() & (steps <= size))
            ends = (phases & (self.exits > 0)).any()
            least = xp.where(ends, xp.minimum(least, steps), least)
            return (phases[:, None] & links).any(0), steps, least

        zero = xp.zeros_like(self.atom)
        start = self.alpha > 0, zero, xp.where(self.atom > 0, zero, np.inf)
        _, steps, least = repeat_while(lambda s: s[0].any() & (s[1] <= size), step, start)
        # A walk with more steps than there are phases has met a cycle.
        return least, xp.where(steps > size, np.inf, steps)

    def levels_for(self, tail: Any) -> Array:
        """A number of binary digits that N exceeds with a probability below `tail`."""
        xp, visits = namespace(self), stop_gradient(self.visits())
        longest = xp.where(matmul(self.alpha, visits) > 0, visits.sum(-1), 1).max()
        # By Markov's inequality, at most 1 / e of the mass outlasts e times the longest mean.
        return exponent_of(np.e * longest * (1 - xp.log(tail))).astype(np.int32) + 1

    def masses(self, n: Array) -> Values:
        """The pmf, cdf and sf at whole n >= 0, given as floats or integers. Differentiable."""

        def read(before: Mass, n: Array) -> Values:
            xp, scale = namespace(before), before.exponents * math.log(2)
            pmf = Scaled(xp.where(n > 0, matmul(before.rows, self.exits), self.atom), scale)
            left = xp.where(n > 0, matmul(before.rows, self.P.sum(-1)), self.alpha.sum())
            cdf = before.absorbed + xp.where(n > 0, pmf.value(), 0)
            return Values(pmf, Scaled(cdf, xp.zeros_like(cdf)), Scaled(left, scale))

        return self._before(n, read)

    def excess(self, n: Array, fraction: Array) -> Array:
        """E[max(N - n - fraction, 0)], for whole n >= 0. Only n = 0 takes a negative fraction."""
        means = self.visits().sum(-1)

        def read(before: Mass, n: Array, fraction: Array) -> Array:
            rows = namespace(before).where(n[:, None] > 0, matmul(before.rows, self.P), before.rows)
            beyond = (rows * (means - fraction[:, None])).sum(-1)
            below = self.atom * namespace(before).where(fraction < 0, -fraction, 0)
            return Scaled(beyond, before.exponents * math.log(2)).value() + below

        return self._before(n, read, fraction)

    def least_reaching(self, lower: Points, upper: Points) -> Points:
        """The least n whose cdf reaches `lower`, or whose sf falls to `upper`; both positive."""
        xp = namespace(self, lower)
        powers, levels = self._powers(xp, self.levels_for(xp.min(upper, initial=0.5)))

        def search(lower: Array, upper: Array) -> Array:
            steps = steps_to_reach(self._start(lower), powers, lower, upper, levels)
            return steps if xp is np else xp.where(steps < 2.0**TRACED_LEVELS, steps, np.nan)

        return map_chunks(search, size_for(2048, self.size), lower, upper)

    def _before(self, n: Array, read: Any, *others: Array) -> Any:
        """`read` of where the chain is before step n, or at the start for n = 0."""
        xp = namespace(self, n)
        largest = xp.max(n, initial=1).astype(self.P.dtype)
        powers, levels = self._powers(xp, exponent_of(largest).astype(np.int32) + 1)

        def at(n: Array, *others: Array) -> Any:
            return read(one_short_of(self._start(n), powers, xp.maximum(n, 1), levels), n, *others)

        return map_chunks(at, size_for(2048, self.size), n, *others)

    def _start(self, points: Array) -> Mass:
        zeros = namespace(self, points).zeros(points.shape, self.P.dtype)
        return Mass(self.alpha + zeros[:, None], zeros, self.atom + zeros)

    def _powers(self, xp: Any, levels: Array) -> tuple[Mass, Any]:
        if xp is np:
            return squarings(self.P, self.exits, int(levels)), int(levels)
        levels = batch_max(xp.clip(levels, 1, TRACED_LEVELS))
        return squarings(self.P, self.exits, TRACED_LEVELS), levels
