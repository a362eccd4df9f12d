"""The acyclic law whose largest relative error in either tail is least."""

from functools import partial

import numpy as np

from phjax.fit import _acyclic
from phjax.fit._acyclic import canonical, chain
from phjax.fit._climb import Summit, ascend
from phjax.fit._grid import Grid
from phjax.fit._likelihood import SURVIVAL, Terms
from phjax.fit._types import Floats, Progress

# Errors below this are not worth a search, and near those of the grid.
_EXACT = 1e-3


class Tails:
    """log(model / law) at the law's quantiles: of the cdf up to the median, then of the sf."""

    def __init__(self, times: Floats, logits: Floats, size: int, digits: int) -> None:
        grid = Grid.covering(times, digits)
        below, fraction = grid.locate(times)
        nodes, early = np.stack([below, below + 1]), logits < 0
        lowers = np.where(early, grid.size, nodes).ravel()
        widths = np.where(early, nodes, grid.size + SURVIVAL).ravel()
        self.terms = Terms(grid, lowers, widths, size)
        self._shares = np.stack([1 - fraction, fraction])
        self._goals = -np.logaddexp(0, abs(logits))

    def largest_error(self, flows: Floats) -> float:
        logs = self.terms.logs(flows)[0].reshape(2, -1)
        return float(abs((self._shares * logs).sum(0) - self._goals).max())

    def _score(self, power: int, point: Floats) -> tuple[float, Floats]:
        """Minus the logarithm of a norm of the errors, which a high `power` makes their largest."""
        flows = self._flows(point)
        logs, derivative = self.terms.logs(flows)
        errors = (self._shares * logs.reshape(2, -1)).sum(0) - self._goals
        largest = max(abs(errors).max(), _EXACT)
        odd = (errors / largest) ** (power - 1)
        total = odd.dot(errors) / largest + (_EXACT / largest) ** power
        slopes = derivative((self._shares * odd / (-total * largest)).ravel()) * flows
        return -np.log(largest) - np.log(total) / power, np.append(
            slopes[-1, :-1], slopes.diagonal(1)
        )

    def _flows(self, point: Floats) -> Floats:
        logits, log_rates = point.reshape(2, -1)
        rates = np.exp(np.clip(log_rates, *np.log(self.terms.rate_range)))
        return chain(np.exp(logits - logits.max()), rates)

    def climb(
        self, power: int, flows: Floats, looseness: float, evaluations: int, tolerance: float
    ) -> Summit:
        """In the logarithms of `alpha`, because a tiny chance decides a tail."""
        alpha, rates = canonical(flows)
        # An entry opens only as far as the tail that it feeds can hide it.
        room = np.minimum(np.cumsum(alpha), np.cumsum(alpha[::-1])[::-1]) + 1e-6
        start = np.log(np.append(alpha + looseness * room + 1e-90, rates))
        summit = ascend(partial(self._score, power), start, evaluations, tolerance)
        return summit._replace(point=self._flows(summit.point))


def closest_tails(times: Floats, logits: Floats, likeliest: Floats, report: Progress) -> Summit:
    """For the quantiles `times` of the levels with `logits`. The score is minus the log-error."""
    size = len(likeliest) - 1
    coarse, fine = Tails(times, logits, size, 4), Tails(times, logits, size, 7)
    median, work = np.median(times), 2 * _acyclic.allowance(size)
    starts = [likeliest]
    for low, high in (0, 1), (0, 0.5), (0.5, 1), (0.25, 0.75), (0.5, 0.5):
        means = np.geomspace(np.quantile(times, high), np.quantile(times, low), size)
        alpha = np.exp(-abs(np.log(means / median)))
        starts.append(chain(alpha, np.sqrt(size) / means))
    climber = partial(coarse.climb, 8)

    def tell(tried: int, score: float) -> None:
        report(tried, -np.exp(-score))  # A climb's score is minus the logarithm of the log-error.

    best, tried = _acyclic.search(climber, starts, work / coarse.terms.cost, 5e-4, tell)
    for tails, power in (coarse, 8), (coarse, 32), (fine, 128):
        best = tails.climb(power, best.point, 1e-6, int(work / tails.terms.cost / 2), 3e-4)
    best = best._replace(score=-fine.largest_error(best.point))
    report(tried, best.score)
    return best
