"""Which splits of the phases into branches to try, and where EM starts for each."""

import itertools
from collections.abc import Iterator

import numpy as np
from scipy.special import logsumexp

from phjax.fit._em import Bins, Mixture, expectations, log_terms

_MAX_BRANCHES = 20
_ALL_SPLITS_UP_TO = 7
_NEW_BRANCH_WEIGHTS = np.array([0.001, 0.01, 0.05, 0.2])


def first_guesses(size: int, bins: Bins) -> Iterator[Mixture]:
    """Mixtures whose branches take consecutive slices of the data, even in mass or in log x."""
    logs, shares = bins.outline()
    middles = np.cumsum(shares) - shares / 2
    for branches in range(1, min(size, _MAX_BRANCHES // 2) + 1):
        levels = (np.arange(branches) + 0.5) / branches
        log_probs = np.full(branches, -np.log(branches))
        for log_means in np.interp(levels, middles, logs), logs[0] + levels * np.ptp(logs):
            even = np.diff(np.arange(branches + 1) * size // branches)
            guess = Mixture(even, log_probs, log_means)
            if size <= _ALL_SPLITS_UP_TO:
                for cuts in itertools.combinations(range(1, size), branches - 1):
                    yield guess._replace(orders=np.diff([0, *cuts, size]))
            else:
                yield guess
                for _ in range(8):
                    guess = _refit_orders(guess, size, bins)
                yield guess


def _refit_orders(mixture: Mixture, size: int, bins: Bins) -> Mixture:
    """An EM step that also deals `size` phases out afresh.

    A branch's expected log-likelihood is concave in its order, so the largest gains win.
    """
    weights, logs, times = expectations(mixture, bins)[1].T
    log_means = np.log(times / weights)
    k = np.arange(1, size + 1)
    gains = weights[:, None] * ((k + 1) * np.log1p(1 / k) - 1)
    gains -= (weights * log_means - logs)[:, None]
    winners = np.argsort(-gains, axis=None, kind="stable")[: size - weights.size] // size
    return Mixture(1 + np.bincount(winners, minlength=weights.size), np.log(weights), log_means)


def neighbours(mixture: Mixture, bins: Bins) -> Iterator[Mixture]:
    """Mixtures of as many phases that lie one move away."""
    size = int(mixture.orders.sum())
    yield _refit_orders(mixture, size, bins)
    yield from _transfers(mixture)
    for branch in range(mixture.orders.size if mixture.orders.size > 1 else 0):
        yield _refit_orders(_without(mixture, branch), size, bins)
    if mixture.orders.size < min(size, _MAX_BRANCHES):
        yield from _divisions(mixture)
    for grown in _additions(mixture, bins):
        if grown.orders.size <= min(size, _MAX_BRANCHES):
            yield _refit_orders(grown, size, bins)
        # Or the new branch takes its phases from one old branch.
        for donor in np.flatnonzero(mixture.orders >= grown.orders[-1]).tolist():
            moved = _take(grown, donor, grown.orders[-1])
            if moved.orders.size <= _MAX_BRANCHES:
                yield moved


def _without(mixture: Mixture, branch: int) -> Mixture:
    kept = np.arange(mixture.orders.size) != branch
    return Mixture(mixture.orders[kept], mixture.log_probs[kept], mixture.log_means[kept])


def _take(mixture: Mixture, branch: int, phases: int) -> Mixture:
    """Shorten a branch, and drop it if nothing is left."""
    orders = mixture.orders.copy()
    orders[branch] -= phases
    return mixture._replace(orders=orders) if orders[branch] else _without(mixture, branch)


def _transfers(mixture: Mixture) -> Iterator[Mixture]:
    """One branch gives another a phase, a third of its phases, or all of them."""
    for donor, taker in itertools.permutations(range(mixture.orders.size), 2):
        owned = mixture.orders[donor]
        for phases in sorted({1, max(1, owned // 3), owned}):
            yield _take(_take(mixture, taker, -phases), donor, phases)


def _with(mixture: Mixture, order: int, log_prob: float, log_mean: float) -> Mixture:
    return Mixture(*map(np.append, mixture, (order, log_prob, log_mean)))


def _divisions(mixture: Mixture) -> Iterator[Mixture]:
    """One branch hands some phases to a new one beside it."""
    for branch, (order, log_prob, log_mean) in enumerate(zip(*mixture, strict=True)):
        for phases in sorted({1, order // 2, order - 1}) if order > 1 else ():
            for shift in -(order**-0.5), order**-0.5:
                yield _with(_take(mixture, branch, phases), phases, log_prob - 1, log_mean + shift)


def _additions(mixture: Mixture, bins: Bins) -> Iterator[Mixture]:
    """One more branch, short or long, placed where it adds the most likelihood."""
    density = logsumexp(log_terms(mixture, bins), axis=0)
    logs = bins.outline()[0]
    places = logs[np.unique(np.linspace(0, logs.size - 1, 96).astype(int))]
    log_weights = np.log(_NEW_BRANCH_WEIGHTS)[:, None, None]
    log_rests = np.log1p(-_NEW_BRANCH_WEIGHTS)[:, None, None]
    for order in np.unique(np.geomspace(1, mixture.orders.max(), 4).round().astype(int)):
        new = Mixture(np.full(places.size, order), np.zeros(places.size), places)
        gains = np.logaddexp(log_rests, log_weights + log_terms(new, bins) - density)
        gains = gains @ bins.weights()
        weight, place = np.unravel_index(gains.argmax(), gains.shape)
        yield _with(mixture, order, log_weights[weight].item(), places[place])
