"""The EM algorithm for mixtures of Erlang laws, on many mixtures at once.

An Erlang log-density is linear in log x and x. So the points of a narrow bin can share one
E-step through their mean and mean logarithm, and an iteration costs the same for a thousand points
as for a billion. What it climbs is a lower bound on the likelihood, tight as the bins narrow.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

# A branch that explains no point keeps this weight, so that its logarithm stays finite.
_LEAST_WEIGHT = 1e-200
_CELLS_IN_CACHE = 1 << 16


class Bins(NamedTuple):
    shares: np.ndarray  # of the points, in each bin
    features: np.ndarray  # rows: 1, the mean of log x, the mean of x


class Mixture(NamedTuple):
    """One entry per branch, on the last axis."""

    orders: np.ndarray
    log_probs: np.ndarray
    log_means: np.ndarray


class Scored(NamedTuple):
    log_likelihood: float
    mixture: Mixture


def gather(logs: np.ndarray, width: float, most: int) -> Bins:
    """Bin points by their logarithms, `width` apart, or wider to fill `most` bins at most."""
    while True:
        index = np.rint(logs / width).astype(np.intp)
        index -= index.min()
        counts = np.bincount(index)
        filled = counts > 0
        if filled.sum() <= most:
            break
        width *= 2
    sums = np.stack([counts, np.bincount(index, logs), np.bincount(index, np.exp(logs))])
    return Bins(counts[filled] / logs.size, sums[:, filled] / counts[filled])


def log_terms(mixture: Mixture, bins: Bins) -> np.ndarray:
    """log(probability * density) of each branch in each bin."""
    orders, log_probs, log_means = mixture
    log_rates = np.log(orders) - log_means
    constant = log_probs + orders * log_rates - gammaln(orders)
    coefficients = np.stack([constant, orders - 1, -np.exp(log_rates)], axis=-1)
    return (coefficients.reshape(-1, 3) @ bins.features).reshape(*orders.shape, -1)


def expectations(mixture: Mixture, bins: Bins) -> tuple[np.ndarray, np.ndarray]:
    """The mean log-likelihood, and the part of each feature that each branch answers for."""
    terms = log_terms(mixture, bins)
    peak = terms.max(axis=-2, keepdims=True)
    terms -= peak
    # The floor keeps exp off its slow path for results that underflow.
    np.exp(np.maximum(terms, np.log(_LEAST_WEIGHT), out=terms), out=terms)
    total = terms.sum(axis=-2, keepdims=True)
    terms *= bins.shares / total
    sums = terms.reshape(-1, bins.shares.size) @ bins.features.T
    return (np.log(total) + peak)[..., 0, :] @ bins.shares, sums.reshape(*terms.shape[:-1], 3)


def _step(orders: np.ndarray, point: np.ndarray, bins: Bins) -> tuple[np.ndarray, np.ndarray]:
    """The likelihood at `point` (log_probs stacked on log_means), and the next point."""
    likelihood, sums = expectations(Mixture(orders, *point), bins)
    weights, times = sums[..., 0], sums[..., 2]
    return likelihood, np.log(np.stack([weights, times / weights]))


def _climb(batch: Mixture, bins: Bins, cycles: int, tolerance: float) -> list[Scored]:
    """EM with the extrapolation of Varadhan and Roland (SQUAREM); no cycle loses likelihood."""
    points = np.stack([batch.log_probs, batch.log_means])
    likelihoods = np.full(len(batch.orders), -np.inf)
    reach = np.full(len(batch.orders), 4.0)
    active = np.arange(len(batch.orders))
    for _ in range(cycles):
        orders, start = batch.orders[active], points[:, active]
        _, first = _step(orders, start, bins)
        plain, second = _step(orders, first, bins)
        slope, bend = first - start, second - 2 * first + start
        weights = np.exp(second[0])
        lengths = [(weights * change**2).sum(axis=(0, 2)) + 1e-300 for change in (slope, bend)]
        stride = np.clip(np.sqrt(lengths[0] / lengths[1]), 1, reach[active])[:, None]
        leap = second + np.clip(start + 2 * stride * slope + stride**2 * bend - second, -2, 2)
        leap[0] -= np.log(np.exp(leap[0]).sum(axis=-1, keepdims=True))
        leapt, third = _step(orders, leap, bins)
        better = leapt >= plain
        points[:, active] = np.where(better[:, None], third, second)
        reach[active] = np.clip(stride[:, 0] * np.where(better, 4, 0.25), 2, 1e4)
        gain = np.maximum(leapt, plain) - likelihoods[active]
        likelihoods[active] = np.maximum(leapt, plain)
        active = active[gain > tolerance]
        if not active.size:
            break
    return [
        Scored(float(likelihood), Mixture(orders, *point))
        for likelihood, orders, *point in zip(likelihoods, batch.orders, *points, strict=True)
    ]


def improve(starts: list[Mixture], bins: Bins, cycles: int, tolerance: float) -> list[Scored]:
    """Run EM from each start, until a cycle gains under `tolerance`. The best comes first."""
    results = []
    for branches in sorted({start.orders.size for start in starts}):
        alike = [start for start in starts if start.orders.size == branches]
        at_once = max(1, _CELLS_IN_CACHE // (branches * bins.shares.size))
        for at in range(0, len(alike), at_once):
            batch = Mixture(*map(np.stack, zip(*alike[at : at + at_once], strict=True)))
            results += _climb(batch, bins, cycles, tolerance)
    return sorted(results, key=lambda result: -result.log_likelihood)
