"""The EM algorithm for mixtures of Erlang laws, on many mixtures at once.

An Erlang log-density is linear in log x and x. So the points of a narrow bin can share one
E-step through their mean and mean logarithm, and an iteration costs the same for a thousand points
as for a billion. What it climbs is a lower bound on the likelihood, tight as the bins narrow.

A censored time counts as its conditional mean under each branch. A truncated one brings with it the
expected number of times that ended too soon to be seen (Turnbull's ghosts).
"""

from typing import NamedTuple

import numpy as np
from scipy.special import digamma, gammaln

from phjax.fit._censored import NARROW, grouped, within
from phjax.fit._observations import Spans
from phjax.fit._types import Floats, Indices

# A branch that explains no point keeps this weight, so that its logarithm stays finite.
_LEAST_WEIGHT = 1e-200
_CELLS_IN_CACHE = 1 << 16


class Bins(NamedTuple):
    shares: Floats  # of the points, in each bin
    features: Floats  # rows: 1, the mean of log x, the mean of x
    spans: Spans | None = None  # the times that are not exact, and the truncations

    def weights(self) -> Floats:
        """Of the terms of `log_terms`."""
        return self.shares if self.spans is None else np.append(self.shares, self.spans.weights)

    def outline(self) -> tuple[Floats, Floats]:
        """Roughly where the times lie: ascending logarithms, and their shares."""
        if self.spans is None:
            return self.features[1], self.shares
        lower, width, weights = self.spans
        places = np.where(width < np.inf, lower + width / 2, 2 * lower)
        known = (weights > 0) & (places > 0)
        logs = np.append(self.features[1], np.log(places[known]))
        shares, rank = np.append(self.shares, weights[known]), np.argsort(logs)
        return logs[rank], shares[rank] / shares.sum()


class Mixture(NamedTuple):
    """One entry per branch, on the last axis."""

    orders: Indices
    log_probs: Floats
    log_means: Floats


class Scored(NamedTuple):
    log_likelihood: float
    mixture: Mixture


def gather(logs: Floats, width: float, most: int, weights: Floats | None = None) -> Bins:
    """Bin points by their logarithms, `width` apart, or wider to fill `most` bins at most."""
    if not logs.size:
        return Bins(np.zeros(0), np.zeros((3, 0)))
    while True:
        index = np.rint(logs / width).astype(np.intp)
        index -= index.min()
        counts = np.bincount(index, weights)
        filled = counts > 0
        if filled.sum() <= most:
            break
        width *= 2
    each, total = (1, logs.size) if weights is None else (weights, 1)
    sums = np.stack([counts, *(np.bincount(index, each * x) for x in (logs, np.exp(logs)))])
    return Bins(counts[filled] / total, sums[:, filled] / counts[filled])


def gather_spans(spans: Spans, width: float, most: int) -> tuple[Bins, float]:
    """Bins for any observations, and the constant that their log-likelihood lacks."""
    exact = spans.width <= NARROW * spans.lower
    lower, length, weights = (part[exact] for part in spans)
    bins = gather(np.log(lower + length / 2), width, most, weights)
    if not exact.all():
        # A span costs many times what a bin does.
        rest = grouped(Spans(*(part[~exact] for part in spans)), 2 * width, most // 8)
        bins = bins._replace(spans=rest)
    return bins, float(weights[length > 0] @ np.log(length[length > 0]))


def log_terms(mixture: Mixture, bins: Bins) -> Floats:
    """log(probability * density) of each branch in each bin, and then the like for each span."""
    return _terms_and_means(mixture, bins)[0]


def _terms_and_means(mixture: Mixture, bins: Bins) -> tuple[Floats, Floats]:
    orders, log_probs, log_means = mixture
    log_rates = np.log(orders) - log_means
    constant = log_probs + orders * log_rates - gammaln(orders)
    coefficients = np.stack([constant, orders - 1, -np.exp(log_rates)], axis=-1)
    terms = (coefficients.reshape(-1, 3) @ bins.features).reshape(*orders.shape, bins.shares.size)
    if bins.spans is None:
        return terms, np.zeros(0)
    logs, means = within(orders, log_rates, bins.spans)
    return np.concatenate([terms, logs + log_probs[..., None]], axis=-1), means


def expectations(mixture: Mixture, bins: Bins, ghosts: bool = True) -> tuple[Floats, Floats]:
    """The mean log-likelihood, and the part of each feature that each branch answers for.

    Without `ghosts` a truncation takes its part away, as the gradient needs.
    """
    terms, means = _terms_and_means(mixture, bins)
    exact, weights = bins.shares.size, bins.weights()
    log_chances = terms[..., exact:] - mixture.log_probs[..., None]
    peak = terms.max(axis=-2, keepdims=True)
    terms -= peak
    # The floor keeps exp off its slow path for results that underflow.
    np.exp(np.maximum(terms, np.log(_LEAST_WEIGHT), out=terms), out=terms)
    total = terms.sum(axis=-2, keepdims=True)
    terms *= weights / total
    logs = (np.log(total) + peak)[..., 0, :]
    sums = terms.reshape(-1, weights.size)[:, :exact] @ bins.features.T
    sums = sums.reshape(*terms.shape[:-1], 3)
    if bins.spans is None:
        return logs @ weights, sums

    # E[log X] only proposes orders, so a rough one serves: right for no span and for all times.
    gap = np.log(mixture.orders) - digamma(mixture.orders)
    mean_logs = np.log(means) - gap[..., None] * np.exp(2 * log_chances)
    parts = terms[..., exact:, None] * np.stack([np.ones_like(means), mean_logs, means], axis=-1)
    late = weights[exact:] < 0
    sums += parts[..., ~late, :].sum(-2)
    unseen = parts[..., late, :].sum(-2)
    if ghosts and late.any():
        drawn = np.exp(np.minimum(-logs[..., exact:][..., late], 200)) @ -weights[exact:][late]
        whole = np.stack(
            [np.ones_like(gap), mixture.log_means - gap, np.exp(mixture.log_means)], -1
        )
        unseen += (drawn[..., None] * np.exp(mixture.log_probs))[..., None] * whole
        unseen *= (unseen[..., ::2] > 0).all(-1, keepdims=True)
        return logs @ weights, (sums + unseen) / (sums + unseen)[..., :1].sum(-2, keepdims=True)
    return logs @ weights, sums + unseen


def _step(orders: Indices, point: Floats, bins: Bins) -> tuple[Floats, Floats]:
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
        at_once = max(1, _CELLS_IN_CACHE // (branches * bins.weights().size))
        for at in range(0, len(alike), at_once):
            batch = Mixture(*map(np.stack, zip(*alike[at : at + at_once], strict=True)))
            results += _climb(batch, bins, cycles, tolerance)
    return sorted(results, key=lambda result: -result.log_likelihood)
