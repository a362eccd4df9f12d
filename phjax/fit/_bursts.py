"""A process with a trace's law of an interval, and its bursts at every time scale."""

from collections.abc import Iterator
from functools import lru_cache

import numpy as np
from scipy import optimize

from phjax.fit import _burst_statistics as statistics
from phjax.fit._climb import Summit
from phjax.fit._em import Mixture, gather, log_terms
from phjax.fit._regimes import Figures, Regimes
from phjax.fit._search import search
from phjax.fit._trace_search import Runner
from phjax.fit._types import Floats, Indices, Progress

_MOST_REGIMES = 16
_STARTS = 6
# Each heat of the race: how many enter it, and their evaluations.
_HEATS = ((None, 50), (4, 150), (1, 1000))
# A pull towards the start, for the parameters that the figures leave free.
_RIDGE = 0.05


class Misfit:
    """The weighted errors of all the figures, for SciPy's least squares."""

    def __init__(self, intervals: Floats) -> None:
        self._law = statistics.interval_law(intervals)
        self._variances = statistics.count_variances(intervals)
        self._lengths, self._depths = statistics.burst_depths(intervals)
        square = statistics.Targets(np.zeros(1), np.log([np.mean(intervals**2)]), np.array([50.0]))
        parts = self._law, square, self._variances, self._depths
        self._goals = np.concatenate([part.logs for part in parts])
        self._weights = np.concatenate([part.weights for part in parts])

    def __call__(self, regimes: Regimes) -> Figures:
        logs, slopes = zip(
            regimes.interval_odds(self._law.points),
            regimes.second_moment(),
            regimes.count_variance(self._variances.points),
            regimes.burst_depth(self._lengths, self._depths.points),
            strict=True,
        )
        errors = (np.concatenate(logs) - self._goals) * self._weights
        return errors, np.concatenate(slopes) * self._weights[:, None]

    def reduce(self, start: Floats, count: int, orders: Indices, evaluations: int) -> Summit:
        """The score is minus the root mean square of the errors."""

        @lru_cache(1)
        def figures(key: bytes) -> Figures:
            point = np.frombuffer(key)
            if abs(point).max() > 100:  # A step that SciPy must shorten.
                return np.full(len(self._goals) + len(point), np.inf), np.zeros(0)
            errors, slopes = self(Regimes(point, count, orders))
            pull = _RIDGE * np.eye(len(point))
            return np.append(errors, pull @ (point - start)), np.vstack([slopes, pull])

        with np.errstate(all="ignore"):
            result = optimize.least_squares(
                lambda point: figures(point.tobytes())[0],
                start,
                lambda point: figures(point.tobytes())[1],
                ftol=5e-5,
                max_nfev=evaluations,
            )
        score = -np.sqrt(np.mean(result.fun[: len(self._goals)] ** 2))
        return Summit(float(score), result.x, result.status > 0, result.nfev)


def burstiest_process(intervals: Floats, marks: Indices, size: int, report: Progress) -> Summit:
    """For positive intervals of mean 1, and marks that count from 0."""
    misfit, logs = Misfit(intervals), np.log(intervals)
    runners = [
        (count, law.orders, Summit(-np.inf, start, False, 0))
        for count, law in _layouts(logs, size)
        for start in _starts(count, law, len(intervals))
    ]
    tried, best = 0, -np.inf
    for entrants, evaluations in _HEATS:
        runners = runners[:entrants]
        for at, (count, orders, summit) in enumerate(runners):
            summit = misfit.reduce(summit.point, count, orders, evaluations)
            runners[at], tried, best = (count, orders, summit), tried + 1, max(best, summit.score)
            report(tried, best)
        runners.sort(key=lambda runner: _penalised(*runner))
    count, orders, summit = runners[0]
    return summit._replace(point=_flows(Regimes(summit.point, count, orders), logs, marks))


def _penalised(count: int, orders: Indices, summit: Summit) -> float:
    """Each phase of a branch is a jump to draw, so twice the jumps must fit 13% better."""
    jumps = (Regimes(summit.point, count, orders).branch_shares * orders).sum()
    return float(-summit.score * jumps**0.2)


def _layouts(logs: Floats, size: int) -> Iterator[tuple[int, Mixture]]:
    """Ways to share the phases: the number of regimes, and the law that each starts from."""
    root = int(np.sqrt(size))
    counts = {
        min(count, size, _MOST_REGIMES) for count in (root // 2, root, 3 * root // 2, 2 * root)
    }
    for phases in sorted({size // max(count, 1) for count in counts}):
        law = search(logs, phases, lambda tried, score: None).mixtures[0]
        yield min(size // phases, _MOST_REGIMES), law


def _starts(count: int, law: Mixture, length: int) -> Iterator[Floats]:
    """Regimes that are in turn quick and slow, and last from one arrival to the longest window."""
    random = np.random.RandomState(0)  # whose stream NumPy never changes
    longest, upper = statistics.scales(length)[-1], np.triu_indices(count)
    for number in range(_STARTS if count > 1 else 1):
        lives = (
            np.geomspace(2 * longest, 2, count) if number % 3 else np.geomspace(longest, 30, count)
        )
        pairs = np.minimum.outer(1 / lives, 1 / lives) / count + np.eye(count) / 2
        speeds = (-1.0) ** np.arange(count) * random.uniform(0, 0.8, count)
        shakes = random.normal(0, 0.2, (2, count, len(law.orders)))
        logits = np.maximum(law.log_probs, -20) + shakes[0]
        log_means = law.log_means + speeds[:, None] + shakes[1]
        point = np.concatenate([np.log(pairs[upper]), logits.ravel(), log_means.ravel()])
        yield np.clip(point, -80, 80)


def _flows(regimes: Regimes, logs: Floats, marks: Indices) -> Floats:
    count, branches = regimes.probs.shape
    orders, means = np.tile(regimes.orders, count), regimes.means.ravel()
    changes = (regimes.pairs / regimes.shares[:, None])[..., None] * regimes.probs
    following = changes.reshape(count, -1).repeat(branches, 0) * (orders / means)[:, None]
    law = Mixture(orders, np.log(regimes.branch_shares.ravel()), np.log(means))
    chances = np.pad(_mark_chances(law, logs, marks), ((0, 0), (1, 0)))
    return Runner(
        orders, (chances[..., None] * following[:, None]).reshape(len(orders), -1)
    ).by_phases()


def _mark_chances(law: Mixture, logs: Floats, marks: Indices) -> Floats:
    """Each branch has the marks of the intervals that it explains, scaled to the marks' shares."""
    shares = np.bincount(marks) / len(marks)
    chances = np.zeros((len(law.orders), len(shares)))
    for mark in np.flatnonzero(shares):
        bins = gather(logs[marks == mark], 0.05, most=512)
        terms = log_terms(law, bins)
        chances[:, mark] = np.exp(terms - np.logaddexp.reduce(terms)) @ bins.shares + 1e-12
    for _ in range(200):
        chances *= shares / np.maximum(np.exp(law.log_probs) @ chances, 1e-300)
        chances /= chances.sum(1, keepdims=True)
    return chances
