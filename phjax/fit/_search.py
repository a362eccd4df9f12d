"""The search over splits: a beam of good mixtures, and a race among their neighbours."""

from collections.abc import Callable

import numpy as np

from phjax.fit._em import Mixture, Scored, gather, improve
from phjax.fit._splits import first_guesses, neighbours

_BEAM = 4
_MAX_ROUNDS = 30
_WORTHWHILE_GAIN = 1e-6  # in mean log-likelihood
# Each heat of a race: how many mixtures enter it, and their cycles of EM.
_HEATS = ((None, 2), (64, 8), (16, 60))


def _split(mixture: Mixture) -> tuple[int, ...]:
    """The orders from the quickest branch to the slowest."""
    return tuple(mixture.orders[np.argsort(mixture.log_means)])


def _best_of_each_split(ranked: list[Scored]) -> list[Scored]:
    best: dict[tuple[int, ...], Scored] = {}
    for entry in ranked:
        best.setdefault(_split(entry.mixture), entry)
    return list(best.values())


def search(logs: np.ndarray, size: int, report: Callable[[int, float], None]) -> Mixture:
    """The likeliest mixture found for the points exp(logs), whose mean is near 1."""
    narrowest_branch = size**-0.5
    bins = gather(logs, min(0.05, narrowest_branch / 5), most=512)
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
    bins = gather(logs, narrowest_branch / 200, most=16_384)
    best = improve([entry.mixture for entry in beam], bins, 10, 1e-13)[0]
    best = improve([best.mixture], bins, 200, 1e-13)[0]
    report(tried, best.log_likelihood)
    return best.mixture
