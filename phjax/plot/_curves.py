"""A model's curves beside those of samples."""

from typing import Any

import numpy as np
from scipy import fft

from phjax._errors import Refusal
from phjax._measured import in_seconds
from phjax.models._lowering import host_form
from phjax.plot._canvas import Axes, axes_or_current
from phjax.plot._law import HostCounts, HostLaw, is_process, law_of
from phjax.plot._rewards import for_each_reward
from phjax.sampling._arguments import whole_number

_POINTS = 600
_SAMPLES = {"color": "0.6", "label": "samples"}


@for_each_reward
def density(
    model: Any,
    samples: Any = None,
    *,
    bins: int = 80,
    log: bool | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The density, over the normalised histogram of `samples`.

    `log` makes both axes logarithmic; by default it does so for a law that spans several time
    scales. An atom at zero is left out of both and given in the legend. A discrete law shows
    its pmf, averaged over each class. A multivariate law shows each marginal, here and in the
    other curves.
    """
    law = HostLaw(model)
    log = law.is_wide() if log is None else log
    edges = law.edges(whole_number("bins", bins, 1), log, trim=True)
    ax = axes_or_current(ax)
    atom, top = law.atom_at_zero(), ax.get_ylim()[1] if ax.has_data() else 0
    heights = np.diff(law.cdf(edges)) / np.diff(edges)
    means, highest_class = heights, heights.max()
    if samples is not None:
        values = _flat(samples)
        heights = law.histogram(values, edges) / values.size / np.diff(edges)
        zeros = f" ({np.mean(values == 0):.3g} at zero)" if atom else ""
        ax.stairs(heights, edges, fill=True, color="0.8", label=f"samples{zeros}")
    if isinstance(law, HostCounts):
        ax.plot(edges[:-1] + np.diff(edges) / 2, means, "o", markersize=4, label="model")
        ax.set(xscale="log", yscale="log") if log else ax.set_ylim(0)
        return _finish(ax, "count", "probability")
    # Quantiles find the narrow peaks that an even grid would step over.
    x = np.union1d(law.edges(_POINTS, log, trim=True), law.ppf(np.linspace(0, 1, 201)[1:-1]))
    x = x[(x >= edges[0]) & (x <= edges[-1])]
    curve = law.pdf(x)
    ax.plot(x, curve, label=f"model ({atom:.3g} at zero)" if atom else "model")
    if log:
        ax.set(xscale="log", yscale="log")
        ax.set_ylim(max(ax.get_ylim()[0], 1e-5 / edges[-1]), 3 * curve[curve < np.inf].max())
    else:
        # A spike, or a pole, may leave the picture.
        peak = max(min(curve.max(), 2 * highest_class), heights.max())
        ax.set_ylim(0, max(top, 1.05 * peak) or None)
    return _finish(ax, "x", "density")


@for_each_reward
def tail(model: Any, samples: Any = None, *, ax: Axes | None = None) -> Axes:
    """P(X > x) on a logarithmic scale, down to the rarest sample or else to 1e-6."""
    law, ax = HostLaw(model), axes_or_current(ax)
    least, reach = 1e-6, -np.inf
    if samples is not None:
        values = np.sort(_flat(samples))
        least, reach = 0.5 / values.size, values[-1]
        x = np.unique(values[_ranks(values.size)])
        # Drawn up to each point from the left, P(X >= x) is the empirical P(X > x).
        at_least = 1 - np.searchsorted(values, x) / values.size
        ax.step(x, at_least, where="pre", linewidth=3, **_SAMPLES)
    least = min(least, float(law.sf([law.low])[0]) / 100) or least
    first = law.low if law.low > -np.inf else law.ppf([1e-3])[0]
    x = np.linspace(first, max(law.isf([least])[0], reach), _POINTS)
    x = np.union1d(x, law.isf(np.geomspace(least, 0.99, 100)))
    if isinstance(law, HostCounts):
        x = np.unique(np.floor([0, *x]))
    steps = isinstance(law, HostCounts) and x[-1] < _POINTS
    ax.plot(x, law.sf(x), label="model", drawstyle="steps-post" if steps else "default")
    ax.set(yscale="log", ylim=(least, 1.5))
    return _finish(ax, "x", "P(X > x)")


@for_each_reward
def qq(model: Any, samples: Any, *, log: bool | None = None, ax: Axes | None = None) -> Axes:
    """Sample quantiles against the model's. They lie on the diagonal where the two agree."""
    law, values = HostLaw(model), np.sort(_flat(samples))
    ranks = _ranks(values.size)
    expected, observed = law.ppf((ranks + 0.5) / values.size), values[ranks]
    ax = axes_or_current(ax)
    shown = (expected > 0) & (observed > 0)
    if (law.is_wide() if log is None else log) and shown.any():
        expected, observed = expected[shown], observed[shown]
        ax.set(xscale="log", yscale="log")
    ax.plot(expected, observed, ".", **_SAMPLES)
    ends = [expected[0], expected[-1]]
    ax.plot(ends, ends, label="model")
    return _finish(ax, "model quantile", "sample quantile")


@for_each_reward
def autocorrelation(
    model: Any, samples: Any = None, *, lags: int = 30, ax: Axes | None = None
) -> Axes:
    """The correlation of intervals 1 to `lags` apart. For a distribution it is zero.

    `samples` is one path, or one path a row.
    """
    host_form(law_of(model), "plotting")  # Refuses what is no concrete model.
    lag = np.arange(1, whole_number("lags", lags, 1) + 1)
    ax = axes_or_current(ax)
    if samples is not None:
        ax.plot(lag, _sample_autocorrelation(samples, lags), "o", **_SAMPLES)
    exact = model.autocorrelation(lag) if is_process(model) else np.zeros(lags)
    ax.plot(lag, np.asarray(exact), ".-", label="model")
    low, high = ax.get_ylim()  # Keep sampling noise from filling the picture.
    ax.set_ylim(min(low, -0.02), max(high, 0.02))
    ax.locator_params(axis="x", integer=True)
    return _finish(ax, "lag", "autocorrelation")


def _sample_autocorrelation(samples: Any, lags: int) -> np.ndarray:
    values = _flat(samples)
    length = np.atleast_1d(getattr(samples, "intervals", samples)).shape[-1]
    if length <= lags or np.ptp(values) == 0:
        raise Refusal(f"samples must vary, in paths longer than lags = {lags}; got {length}")
    paths = (values - values.mean()).reshape(-1, length) / np.ptp(values)
    size = fft.next_fast_len(length + lags, real=True)
    sums = fft.irfft((abs(fft.rfft(paths, size)) ** 2).sum(0), size)[: lags + 1]
    covariances = sums / (length - np.arange(lags + 1))
    return covariances[1:] / covariances[0]


def _flat(samples: Any) -> np.ndarray:
    samples = in_seconds("samples", getattr(samples, "intervals", samples))
    try:
        values = np.asarray(samples, float).ravel()
    except (TypeError, ValueError):
        raise Refusal(f"samples must be an array; got {type(samples).__name__}") from None
    if not values.size:
        raise Refusal("samples is empty; leave it out to plot the model alone")
    if not np.isfinite(values).all():
        at = int(np.argmin(np.isfinite(values)))
        raise Refusal(f"samples[{at}] is {values[at]}; every sample must be finite")
    return values


def _ranks(count: int) -> np.ndarray:
    """A few hundred of the sorted samples, with all the extreme ones among them."""
    outer = np.geomspace(1, count, _POINTS // 3).astype(int) - 1
    even = np.linspace(0, count - 1, _POINTS // 3).astype(int)
    return np.unique([*outer, *even, *(count - 1 - outer)])


def _finish(ax: Axes, xlabel: str, ylabel: str) -> Axes:
    ax.set(xlabel=xlabel, ylabel=ylabel)
    if ax.get_xscale() == "linear":  # Times in seconds have long labels.
        ax.locator_params(axis="x", nbins=6)
    ax.legend(frameon=False)
    return ax
