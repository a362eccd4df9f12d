"""A model's curves beside those of samples."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import fft

from phjax._errors import Refusal
from phjax._measured import in_seconds
from phjax.models._lowering import host_form
from phjax.plot._canvas import Axes, axes_or_current
from phjax.plot._classes import classes, needs_log
from phjax.plot._law import HostCounts, HostLaw, is_process, law_of
from phjax.plot._legend import data_style, numbered
from phjax.plot._rewards import for_each_reward
from phjax.sampling._arguments import whole_number

_POINTS = 600
_DIAGONAL = "perfect fit"


@for_each_reward
def density(
    model: Any,
    samples: Any = None,
    *,
    bins: int = 80,
    log: bool | None = None,
    label: str | None = None,
    data_label: str = "data",
    ax: Axes | None = None,
) -> Axes:
    """Plot a model's density over the normalised histogram of data.

    An atom at zero is left out of both and given in the legend. A discrete law shows its pmf,
    averaged over each class.

    Args:
        model: One law, or a process for the law of its intervals.
        samples: Measured data or draws, of any shape, or the result of `phjax.arrivals`.
        bins: The number of even classes. One that would hide a narrow peak is divided further.
        log: Whether both axes are logarithmic. By default they are when the law or the data
            span several time scales or begin with a spike.
        label: The model's name in the legend. By default "model", numbered if there are several.
        data_label: The name of `samples` in the legend.
        ax: The matplotlib axes to draw on. By default the current ones.

    Returns:
        The axes.

    Raises:
        ValueError: If `samples` is empty or not finite, `model` is a batch or only an atom at
            zero, or `log` is asked of a law with negative values.

    Example:
        >>> import numpy as np, phjax
        >>> from matplotlib.figure import Figure
        >>> data, ax = np.random.default_rng(0).gamma(2, size=1000), Figure().subplots()
        >>> ax = phjax.plot.density(phjax.HyperErlang([1], [2], [1]), data, label="Erlang", ax=ax)
        >>> ax = phjax.plot.density(phjax.HyperExponential([1], [0.5]), label="simple", ax=ax)
        >>> [text.get_text() for text in ax.get_legend().get_texts()]
        ['data', 'Erlang', 'simple']
    """
    law, bins = HostLaw(model), whole_number("bins", bins, 1)
    values = None if samples is None else np.sort(_flat(samples))
    ax = axes_or_current(ax)
    log = _is_log(ax, log, lambda: needs_log(law, values))
    edges = classes(law, values, bins, log)
    counts, earlier = isinstance(law, HostCounts), ax.get_ylim() if ax.has_data() else ()
    atom = law.atom_at_zero() if log or not counts else 0
    heights = means = np.diff(law.cdf(edges)) / np.diff(edges)
    if values is not None:
        heights, zeros = law.histogram(values, edges) / values.size / np.diff(edges), values == 0
        note = f" ({zeros.mean():.3g} at zero)" if atom or (log and zeros.any()) else ""
        if style := data_style(ax, values, data_label, note):
            ax.stairs(heights, edges, fill=True, alpha=0.5, **style)
    name = numbered(ax, label or "model") + (f" ({atom:.3g} at zero)" if atom else "")
    if counts:
        curve = means
        ax.plot(edges[:-1] + np.diff(edges) / 2, means, "o", markersize=4, label=name)
    elif law.has_inner_atoms():  # They are in the histogram, and no density would show them.
        curve = means
        ax.step(edges, [*means, means[-1]], where="post", label=name)
    else:
        # Quantiles find the narrow peaks that an even grid would step over.
        x = np.union1d(edges, law.ppf(np.linspace(0, 1, 201)[1:-1]))
        x = np.union1d(x, (np.geomspace if log else np.linspace)(edges[0], edges[-1], _POINTS))
        x = x[(x >= edges[0]) & (x <= edges[-1])]
        curve = law.pdf(x)
        ax.plot(x, curve, label=name)
    # A pole may leave the picture.
    peak = max(min(curve.max(), 2 * means.max()), heights.max())
    if log:
        ax.set(xscale="log", yscale="log")
        least = min(each[each > 0].min(initial=peak) for each in (means, heights))
        limits = [max(least / 2, 1e-5 / edges[-1]), 3 * peak, *earlier]
    else:
        limits = [0, 1.05 * peak, *earlier]
    ax.set_ylim(min(y for y in limits if y > 0 or not log), max(limits) or None)
    if counts and not log:
        ax.locator_params(axis="x", integer=True)
    names = ("count", "probability") if counts else ("x", "density")
    return _finish(ax, *names, legend="upper right" if log else "best")


@for_each_reward
def tail(
    model: Any,
    samples: Any = None,
    *,
    log: bool | None = None,
    label: str | None = None,
    data_label: str = "data",
    ax: Axes | None = None,
) -> Axes:
    """Plot P(X > x) on a logarithmic scale, down to the rarest sample or else to 1e-6.

    Args:
        model: One law, or a process for the law of its intervals.
        samples: Measured data or draws, of any shape, or the result of `phjax.arrivals`.
        log: Whether the x axis is logarithmic too, so that a power law is a straight line. By
            default it is for a law that spans several time scales.
        label: The model's name in the legend. By default "model", numbered if there are several.
        data_label: The name of `samples` in the legend.
        ax: The matplotlib axes to draw on. By default the current ones.

    Returns:
        The axes.

    Raises:
        ValueError: If `samples` is empty or not finite, `model` is a batch, or `log` is asked
            of a law with negative values.

    Example:
        >>> import phjax
        >>> from matplotlib.figure import Figure
        >>> law = phjax.HyperExponential([0.9, 0.1], [1, 0.1])
        >>> phjax.plot.tail(law, log=True, ax=Figure().subplots()).get_xscale()
        'log'
    """
    law, ax = HostLaw(model), axes_or_current(ax)
    values = None if samples is None else np.sort(_flat(samples))
    log = _is_log(ax, log, law.is_wide)
    least, reach = (1e-6, -np.inf) if values is None else (0.5 / values.size, values[-1])
    least = min(least, float(law.sf([law.low])[0]) / 100) or least
    if log:
        first = max(law.edges(1, log)[0], float(isinstance(law, HostCounts)))
    else:
        first = law.edges(1, trim=True)[0] if law.low < 0 else law.low
    bottom = min(least, ax.get_ylim()[0]) if ax.get_yscale() == "log" and ax.has_data() else least
    if values is not None and (style := data_style(ax, values, data_label)):
        x = np.unique(values[_ranks(values.size)])
        x = x[(x > 0) & (x >= min(first, np.quantile(values, 0.01)))] if log else x
        # Drawn up to each point from the left, P(X >= x) is the empirical P(X > x).
        ax.step(x, 1 - np.searchsorted(values, x) / values.size, where="pre", linewidth=3, **style)
    last = max(law.isf([least])[0], reach, first)
    x = (np.geomspace if log else np.linspace)(first, last, _POINTS)
    x = np.union1d(x, np.maximum(law.isf(np.geomspace(least, 0.99, 100)), first))
    if isinstance(law, HostCounts):
        x = np.unique(np.floor(x if log else [0, *x]))
    steps = isinstance(law, HostCounts) and (log or x[-1] < _POINTS)
    name = numbered(ax, label or "model")
    ax.plot(x, law.sf(x), label=name, drawstyle="steps-post" if steps else "default")
    if log:
        ax.set_xscale("log")
    ax.set(yscale="log", ylim=(bottom, 1.5))
    return _finish(ax, "x", "P(X > x)")


@for_each_reward
def qq(
    model: Any,
    samples: Any,
    *,
    log: bool | None = None,
    label: str | None = None,
    data_label: str = "data",
    ax: Axes | None = None,
) -> Axes:
    """Plot the quantiles of data against a model's. They lie on the diagonal where the two agree.

    A few hundred quantiles are shown, with all the extreme ones among them.

    Args:
        model: One law, or a process for the law of its intervals.
        samples: Measured data or draws, of any shape, or the result of `phjax.arrivals`.
        log: Whether both axes are logarithmic, which leaves out values that are not positive.
            By default they are for a law that spans several time scales.
        label: The model's name in the legend. By default "model", numbered if there are several.
        data_label: The name of `samples` in the legend and on the y axis.
        ax: The matplotlib axes to draw on. By default the current ones.

    Returns:
        The axes.

    Raises:
        ValueError: If `samples` is empty or not finite, or `model` is a batch.

    Example:
        >>> import phjax
        >>> from matplotlib.figure import Figure
        >>> law = phjax.HyperExponential([0.9, 0.1], [1, 0.1])
        >>> phjax.plot.qq(law, [0.2, 0.7, 1.1, 9.5], ax=Figure().subplots()).get_ylabel()
        'quantile of the data'
    """
    law, values = HostLaw(model), np.sort(_flat(samples))
    ranks = _ranks(values.size)
    expected, observed = law.ppf((ranks + 0.5) / values.size), values[ranks]
    ax = axes_or_current(ax)
    shown = (expected > 0) & (observed > 0)
    if _is_log(ax, log, law.is_wide) and shown.any():
        expected, observed = expected[shown], observed[shown]
        ax.set(xscale="log", yscale="log")
    ax.plot(expected, observed, ".", label=numbered(ax, f"{data_label} against {label or 'model'}"))
    ends = [expected[0], expected[-1]]
    drawn = any(line.get_label() == _DIAGONAL for line in ax.lines)
    ax.plot(ends, ends, color="0.3", linewidth=1, label="_" * drawn + _DIAGONAL)
    return _finish(ax, "quantile of the model", f"quantile of the {data_label}")


@for_each_reward
def autocorrelation(
    model: Any,
    samples: Any = None,
    *,
    lags: int = 30,
    label: str | None = None,
    data_label: str = "data",
    ax: Axes | None = None,
) -> Axes:
    """Plot the correlation of intervals against their distance in the path.

    Args:
        model: A process, or a law, whose samples have no correlation.
        samples: One path of intervals, of shape `(n,)`, one path a row, or the result of
            `phjax.arrivals`.
        lags: The largest distance shown.
        label: The model's name in the legend. By default "model", numbered if there are several.
        data_label: The name of `samples` in the legend.
        ax: The matplotlib axes to draw on. By default the current ones.

    Returns:
        The axes.

    Raises:
        ValueError: If the paths are not longer than `lags`, constant, or not finite.

    Example:
        >>> import phjax
        >>> from matplotlib.figure import Figure
        >>> process = phjax.MarkovArrivalProcess([[-10.1, 0.1], [0.1, -1.1]], [[10, 0], [0, 1]])
        >>> ax = phjax.plot.autocorrelation(process, lags=3, ax=Figure().subplots())
        >>> len(ax.lines[0].get_ydata())
        3
    """
    host_form(law_of(model), "plotting")  # Refuses what is no concrete model.
    lag = np.arange(1, whole_number("lags", lags, 1) + 1)
    ax = axes_or_current(ax)
    if samples is not None and (style := data_style(ax, _flat(samples), data_label)):
        ax.plot(lag, _sample_autocorrelation(samples, lags), "o", **style)
    exact = model.autocorrelation(lag) if is_process(model) else np.zeros(lags)
    ax.plot(lag, np.asarray(exact), ".-", label=numbered(ax, label or "model"))
    ax.update_datalim([(1, -0.02), (1, 0.02)])  # Keep sampling noise from filling the picture.
    ax.autoscale_view()
    ax.locator_params(axis="x", integer=True)
    return _finish(ax, "lag", "autocorrelation")


def _is_log(ax: Axes, log: bool | None, by_default: Callable[[], bool]) -> bool:
    """A second model keeps the scale of the first."""
    if log is not None:
        return log
    return bool(ax.get_xscale() == "log" if ax.has_data() else by_default())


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


def _finish(ax: Axes, xlabel: str, ylabel: str, legend: str = "best") -> Axes:
    ax.set(xlabel=xlabel, ylabel=ylabel)
    if ax.get_xscale() == "linear":  # Times in seconds have long labels.
        ax.locator_params(axis="x", nbins=6)
    ax.legend(frameon=False, loc=legend)
    return ax
