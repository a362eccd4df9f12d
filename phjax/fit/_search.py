"""The search over splits: a beam of good mixtures, and a race among their neighbours."""

from typing import NamedTuple

import numpy as np

from phjax.fit._climb import Summit, ascend
from phjax.fit._em import Bins, Mixture, Scored, expectations, gather, gather_spans, improve
from phjax.fit._observations import LONGEST_STAY, Spans
from phjax.fit._splits import first_guesses, neighbours
from phjax.fit._types import Floats, Indices, Progress

_BEAM = 4
_MAX_ROUNDS = 30
_WORTHWHILE_GAIN = 1e-6  # in mean log-likelihood
# Each heat of a race: how many mixtures enter it, and their cycles of EM.
_HEATS = ((None, 2), (64, 8), (16, 60))
_LOG_RANGE = 250
# With less information than this EM hardly moves, and L-BFGS runs the races too.
_LEAST_FOR_EM = 1e-2


class Found(NamedTuple):
    mixtures: list[Mixture]  # the best first
    tried: int
    converged: bool


def _split(mixture: Mixture) -> tuple[int, ...]:
    """The orders from the quickest branch to the slowest."""
    return tuple(mixture.orders[np.argsort(mixture.log_means)])


def _best_of_each_split(ranked: list[Scored]) -> list[Scored]:
    best: dict[tuple[int, ...], Scored] = {}
    for entry in ranked:
        best.setdefault(_split(entry.mixture), entry)
    return list(best.values())


def _search(bins: Bins, size: int, report: Progress, information: float = 1) -> Found:
    starts, tried = list(first_guesses(size, bins)), 0
    beam: list[Scored] = []
    expanded: dict[tuple[int, ...], float] = {}
    stalls, worthwhile, tolerance = 0, _WORTHWHILE_GAIN * information, 1e-9 * information
    race = improve if information > _LEAST_FOR_EM else _polish
    for _ in range(_MAX_ROUNDS):
        tried += len(starts)
        for entrants, cycles in _HEATS:
            ranked = _best_of_each_split(race(starts[:entrants], bins, cycles, tolerance))
            starts = [entry.mixture for entry in ranked]
        gain = ranked[0].log_likelihood - beam[0].log_likelihood if beam else np.inf
        stalls = 0 if gain > worthwhile else stalls + 1
        beam = sorted(beam + ranked, key=lambda entry: -entry.log_likelihood)
        beam = _best_of_each_split(beam)[:_BEAM]
        report(tried, beam[0].log_likelihood)
        starts = []
        for likelihood, mixture in beam:
            if likelihood > expanded.get(_split(mixture), -np.inf) + worthwhile:
                expanded[_split(mixture)] = likelihood
                starts += neighbours(mixture, bins)
        if not starts or stalls == 2:
            break
    return Found([entry.mixture for entry in beam], tried, not starts or stalls == 2)


def search(logs: Floats, size: int, report: Progress) -> Found:
    """The likeliest mixtures found for the points exp(logs), whose mean is near 1."""
    narrowest_branch = size**-0.5
    found = _search(gather(logs, min(0.05, narrowest_branch / 5), most=512), size, report)
    bins = gather(logs, narrowest_branch / 200, most=16_384)
    best, *others = improve(found.mixtures, bins, 10, 1e-13)
    best = improve([best.mixture], bins, 200, 1e-13)[0]
    report(found.tried, best.log_likelihood)
    return found._replace(mixtures=[entry.mixture for entry in (best, *others)])


def search_spans(spans: Spans, size: int, report: Progress) -> Found:
    """The same for any observations. Where much is hidden EM crawls, so L-BFGS ends the climb."""
    narrowest_branch, information = size**-0.5, spans.information()
    bins, constant = gather_spans(spans, min(0.05, narrowest_branch / 5), most=512)
    found = _search(bins, size, lambda tried, score: report(tried, score + constant), information)
    bins, constant = gather_spans(spans, narrowest_branch / 200, most=16_384)
    summits = [(_ascent(m, bins, 1000, 1e-9 * information), m.orders) for m in found.mixtures]
    summits.sort(key=lambda pair: -pair[0].score)
    report(found.tried, summits[0][0].score + constant)
    mixtures = [_mixture(orders, summit.point) for summit, orders in summits]
    # A branch of times that never end may have drifted beyond the range of float32.
    longest = np.log(LONGEST_STAY / information)
    mixtures = [m._replace(log_means=np.minimum(m.log_means, longest)) for m in mixtures]
    return Found(mixtures, found.tried, found.converged and summits[0][0].converged)


def _mixture(orders: Indices, point: Floats) -> Mixture:
    logits, log_means = np.clip(point, -_LOG_RANGE, _LOG_RANGE).reshape(2, -1)
    return Mixture(orders, logits - np.logaddexp.reduce(logits), log_means)


def _polish(starts: list[Mixture], bins: Bins, cycles: int, tolerance: float) -> list[Scored]:
    """As `improve`, by L-BFGS."""
    summits = [(_ascent(m, bins, min(15 * cycles, 200), tolerance), m.orders) for m in starts]
    results = [Scored(summit.score, _mixture(orders, summit.point)) for summit, orders in summits]
    return sorted(results, key=lambda result: -result.log_likelihood)


def _ascent(start: Mixture, bins: Bins, evaluations: int, tolerance: float) -> Summit:
    def function(point: Floats) -> tuple[float, Floats]:
        orders, log_probs, log_means = mixture = _mixture(start.orders, point)
        score, sums = expectations(mixture, bins, ghosts=False)
        weights, _, times = sums.T
        by_logit = weights - np.exp(log_probs) * weights.sum()
        return float(score), np.append(by_logit, orders * (times / np.exp(log_means) - weights))

    return ascend(function, np.append(start.log_probs, start.log_means), evaluations, tolerance)
