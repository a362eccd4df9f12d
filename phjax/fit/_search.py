"""The search over splits: a beam of good mixtures, and a race among their neighbours."""

from typing import NamedTuple

import numpy as np

from phjax.fit._climb import Summit, ascend
from phjax.fit._em import Bins, Mixture, Scored, expectations, gather, gather_spans, improve
from phjax.fit._observations import Spans
from phjax.fit._splits import first_guesses, neighbours
from phjax.fit._types import Floats, Indices, Progress

_BEAM = 4
_MAX_ROUNDS = 30
_WORTHWHILE_GAIN = 1e-6  # in mean log-likelihood
# Each heat of a race: how many mixtures enter it, and their cycles of EM.
_HEATS = ((None, 2), (64, 8), (16, 60))
_LOG_RANGE = 250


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


def _search(bins: Bins, size: int, report: Progress) -> Found:
    starts, tried = list(first_guesses(size, bins)), 0
    beam: list[Scored] = []
    expanded: dict[tuple[int, ...], float] = {}
    stalls = 0
    for _ in range(_MAX_ROUNDS):
        tried += len(starts)
        for entrants, cycles in _HEATS:
            ranked = _best_of_each_split(improve(starts[:entrants], bins, cycles, 1e-9))
            starts = [entry.mixture for entry in ranked]
        gain = ranked[0].log_likelihood - beam[0].log_likelihood if beam else np.inf
        stalls = 0 if gain > _WORTHWHILE_GAIN else stalls + 1
        beam = sorted(beam + ranked, key=lambda entry: -entry.log_likelihood)
        beam = _best_of_each_split(beam)[:_BEAM]
        report(tried, beam[0].log_likelihood)
        starts = []
        for likelihood, mixture in beam:
            if likelihood > expanded.get(_split(mixture), -np.inf) + _WORTHWHILE_GAIN:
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
    narrowest_branch = size**-0.5
    bins, constant = gather_spans(spans, min(0.05, narrowest_branch / 5), most=512)
    found = _search(bins, size, lambda tried, score: report(tried, score + constant))
    bins, constant = gather_spans(spans, narrowest_branch / 200, most=16_384)
    summits = [(_polish(mixture, bins), mixture.orders) for mixture in found.mixtures]
    summits.sort(key=lambda pair: -pair[0].score)
    report(found.tried, summits[0][0].score + constant)
    mixtures = [_mixture(orders, summit.point) for summit, orders in summits]
    return Found(mixtures, found.tried, found.converged and summits[0][0].converged)


def _mixture(orders: Indices, point: Floats) -> Mixture:
    logits, log_means = np.clip(point, -_LOG_RANGE, _LOG_RANGE).reshape(2, -1)
    return Mixture(orders, logits - np.logaddexp.reduce(logits), log_means)


def _polish(start: Mixture, bins: Bins) -> Summit:
    def function(point: Floats) -> tuple[float, Floats]:
        orders, log_probs, log_means = mixture = _mixture(start.orders, point)
        score, sums = expectations(mixture, bins, ghosts=False)
        weights, _, times = sums.T
        by_logit = weights - np.exp(log_probs) * weights.sum()
        return float(score), np.append(by_logit, orders * (times / np.exp(log_means) - weights))

    return ascend(function, np.append(start.log_probs, start.log_means), 1000, 1e-9)
