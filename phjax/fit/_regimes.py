"""A process of regimes, and the figures of it that `_burst_statistics` measures in a trace.

Each regime draws its intervals from a hyper-Erlang law of its own. After each arrival a reversible
Markov chain may change the regime. Reversibility makes every matrix here symmetric, and gives the
stationary law without a solve.
"""

import numpy as np
from scipy import special

from phjax.fit._types import Floats, Indices

# Stehfest's weights, which invert a smooth Laplace transform from its values at k log(2) / t.
_STEHFEST = np.array([-1, 145, -2718, 16394, -43130, 56190, -35840, 8960]) / 3

Figures = tuple[Floats, Floats]  # values, and their Jacobian in the parameters


class Regimes:
    """The parameters are logarithms: of the `pairs` on and above the diagonal, of the branches'
    chances, and of their means. Each set is scaled so that it sums, or has a mean, of 1.
    """

    def __init__(self, point: Floats, count: int, orders: Indices) -> None:
        self.orders, self._upper = orders, np.triu_indices(count)
        log_pairs, rest = np.split(point, [len(self._upper[0])])
        logits, log_means = rest.reshape(2, count, len(orders))
        pairs = np.zeros((count, count))
        pairs[self._upper] = np.exp(log_pairs - log_pairs.max())
        # The chance that one interval is in regime i and the next in regime j.
        self.pairs = (pairs + pairs.T) / (2 * pairs.sum())
        self.shares, self.probs = self.pairs.sum(1), special.softmax(logits, axis=1)
        self.branch_shares = self.shares[:, None] * self.probs
        self.means = np.exp(log_means) / (self.branch_shares * np.exp(log_means)).sum()

    def _jacobian(
        self, by_pair: Floats | float, by_share: Floats, by_prob: Floats, by_log_mean: Floats
    ) -> Floats:
        """From partial derivatives, a row for each figure. `by_pair` is symmetric."""
        by_mean = -by_log_mean.sum((1, 2), keepdims=True)  # of the scaling to a mean of 1
        by_share = by_share + by_mean[:, 0] * (self.probs * self.means).sum(1)
        by_prob = by_prob + by_mean * self.shares[:, None] * self.means
        by_log_mean = by_log_mean + by_mean * self.branch_shares * self.means
        by_logit = self.probs * (by_prob - (by_prob * self.probs).sum(2, keepdims=True))
        by_pair = by_pair + (by_share[:, None] + by_share[:, :, None]) / 2
        by_pair = self.pairs * (by_pair - (by_pair * self.pairs).sum((1, 2), keepdims=True))
        by_pair = (by_pair * (2 - np.eye(len(self.pairs))))[:, *self._upper]
        return np.hstack([part.reshape(len(part), -1) for part in (by_pair, by_logit, by_log_mean)])

    def _transform(self, s: Floats) -> tuple[Floats, Floats, Floats]:
        """Each regime's log E exp(-sX), and its derivatives in the chances and the log-means."""
        ratios = s[:, None, None] * self.means / self.orders
        logs = -self.orders * np.log1p(ratios)
        total = np.logaddexp.reduce(logs + np.log(self.probs), axis=2)
        by_prob = np.exp(logs - total[..., None])
        return total, by_prob, -by_prob * self.probs * self.orders * ratios / (1 + ratios)

    def interval_odds(self, x: Floats) -> Figures:
        """log(P(X <= x) / P(X > x))."""
        y = x[:, None, None] * self.orders / self.means
        cdf, sf = special.gammainc(self.orders, y), special.gammaincc(self.orders, y)
        below, above = (
            (part * self.branch_shares).sum((1, 2), keepdims=True) + 1e-100 for part in (cdf, sf)
        )
        by_branch = cdf / below - sf / above
        edge = np.exp(self.orders * np.log(y) - y - special.gammaln(self.orders))
        return np.log(below / above).ravel(), self._jacobian(
            0.0,
            (by_branch * self.probs).sum(2),
            by_branch * self.shares[:, None],
            -edge * self.branch_shares * (1 / below + 1 / above),
        )

    def second_moment(self) -> Figures:
        """log E[X**2]."""
        squares = (self.means**2 * (1 + 1 / self.orders))[None]
        total = (squares * self.branch_shares).sum()
        parts = (squares * self.probs).sum(2), squares * self.shares[:, None]
        return np.log([total]), self._jacobian(
            0.0, *parts, 2 * squares * self.branch_shares
        ) / total

    def count_variance(self, widths: Floats) -> Figures:
        """log Var N(t). Its transform is (1 + 2 U - 2 / s) / s**2, where U sums E exp(-s S_k)."""
        s = (np.log(2) * np.arange(1, len(_STEHFEST) + 1) / widths[:, None]).ravel()
        logs, by_prob, by_log_mean = self._transform(s)
        # U is shares @ solve(diag(shares / transform) - pairs, shares).
        excess = np.expm1(-np.maximum(logs, -300))
        identity = np.eye(len(self.shares))
        matrix = (self.shares * excess)[:, None] * identity + (self.shares * identity - self.pairs)
        y = np.linalg.solve(matrix, self.shares[None, :, None])[..., 0]
        by_log = (y**2 * self.shares * (1 + excess))[..., None]
        by_share = 2 * y - y**2 * (1 + excess)
        slopes = self._jacobian(
            y[:, None] * y[..., None], by_share, by_log * by_prob, by_log * by_log_mean
        )
        factors = _STEHFEST * (np.log(2) / widths[:, None]) / s.reshape(len(widths), -1) ** 2
        variances = (factors * (1 + 2 * (y @ self.shares) - 2 / s).reshape(factors.shape)).sum(1)
        slopes = np.einsum("ts,tsp->tp", 2 * factors, slopes.reshape(*factors.shape, -1))
        return np.log(variances), slopes / variances[:, None]

    def burst_depth(self, lengths: Floats, s: Floats) -> Figures:
        """log log E exp(-s (S - k)) for the sum S of k intervals.

        E exp(-sS) is g @ H**(k - 1) @ g, with g = sqrt(shares * transform) and H a scaled `pairs`.
        """
        logs, by_prob, by_log_mean = self._transform(s)
        peak = logs.max(1)
        root = np.exp((logs - peak[:, None]) / 2)
        g, scaling = root * np.sqrt(self.shares), root / np.sqrt(self.shares)
        scaling = scaling[:, None] * scaling[..., None]
        values, vectors = np.linalg.eigh(scaling * self.pairs)
        top, n = values[:, -1], (lengths - 1)[:, None]
        values = values / top[:, None]
        along, powers = np.einsum("ti,tij->tj", g, vectors), values**n
        total = (along**2 * powers).sum(1)
        depths = s * lengths + lengths * peak + (lengths - 1) * np.log(top) + np.log(total)

        # The derivative of a matrix's power is by divided differences of its eigenvalues' powers.
        gaps = values[:, None] - values[..., None]
        close, tangents = abs(gaps) < 1e-11, n * values ** np.maximum(n - 1, 0)
        divided = (powers[:, None] - powers[..., None]) / np.where(close, 1, gaps)
        inner = np.where(close, tangents[:, None], divided) * along[:, None] * along[..., None]
        by_pair = (
            vectors @ inner @ vectors.transpose(0, 2, 1) * scaling / (top * total)[:, None, None]
        )
        inside = (by_pair * self.pairs).sum(2)
        at_ends = g * np.einsum("tij,tj->ti", vectors, along * powers) / total[:, None]
        by_log, by_share = (at_ends + inside)[..., None], (at_ends - inside) / self.shares
        slopes = self._jacobian(by_pair, by_share, by_log * by_prob, by_log * by_log_mean)
        return np.log(depths), slopes / depths[:, None]
