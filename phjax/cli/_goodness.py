"""What `phjax check` does: count samples into classes, judge the counts, and show them."""

from collections.abc import Iterator
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np
from scipy.special import chdtrc

import phjax
from phjax._arrays import default_float
from phjax.cli._options import progress_bar
from phjax.cli._stream import BLOCK, Block, Stream
from phjax.plot._bursts import Bursts
from phjax.plot._canvas import matplotlib_module
from phjax.plot._law import HostCounts, HostLaw, is_process, law_of

FALSE_ALARM = 1e-4
MOST_PLOTTED = 2**22
_LEAST_EXPECTED = 50  # In a class; with fewer, Pearson's test is too eager at this level.
_PATH_LENGTH = 4


class Result(Protocol):
    @property
    def report(self) -> list[str]: ...

    @property
    def passed(self) -> bool: ...

    def gnuplot_data(self, model: Any) -> str: ...

    def draw(self, figure: Any, model: Any, name: str) -> None: ...


class Check(NamedTuple):
    report: list[str]
    passed: bool
    total: int
    edges: np.ndarray
    histogram: np.ndarray
    shown: np.ndarray
    stream: Stream | None = None
    bursts: Bursts | None = None

    def gnuplot_data(self, model: Any) -> str:
        law, edges = HostLaw(model), self.edges
        centres, widths = edges[:-1] + np.diff(edges) / 2, np.diff(edges)
        exact = (
            np.diff(law.cdf(edges)) / widths if isinstance(law, HostCounts) else law.pdf(centres)
        )
        rows = np.column_stack([centres, self.histogram / self.total / widths, exact])
        lines = [
            f"# {self.total} samples in {len(centres)} classes. In gnuplot:",
            "# plot 'FILE' using 1:2 with boxes, '' using 1:3 with lines",
            "# x histogram density",
            *(" ".join(map(repr, row)) for row in rows.tolist()),
        ]
        return "\n".join(lines) + "\n"

    def draw(self, figure: Any, model: Any, name: str) -> None:
        (density, tail, *top), (qq, order, *bottom) = figure.subplots(2, 3 if self.bursts else 2)
        if self.bursts:
            figure.set_figwidth(15)
            self.bursts.draw(*top, *bottom)
        what = "samples" if self.stream else "data"
        phjax.plot.density(model, self.shown, bins=len(self.histogram), data_label=what, ax=density)
        phjax.plot.tail(model, self.shown, data_label=what, ax=tail)
        phjax.plot.qq(model, self.shown, data_label=what, ax=qq)
        path = self.shown
        if self.stream and is_process(model):
            path = np.concatenate([values for values, _ in self.stream.blocks(0, len(path))])
        if np.ptp(path):
            lags = min(30, len(path) - 1)
            phjax.plot.autocorrelation(model, path, lags=lags, data_label=what, ax=order)
        source = "samples" if self.stream else "intervals of the trace"
        figure.suptitle(
            f"{name}: {type(model).__name__} and {len(path):,} {source}", parse_math=False
        )


def of_draws(model: Any, count: int, bins: int, drawing: dict[str, Any]) -> Check:
    law, stream = HostLaw(model), Stream(model, **drawing)
    edges, cuts = law.edges(bins), class_cuts(law, count, default_float())
    chances = {"Classes": np.diff([0, *law.cdf(cuts), 1])}
    if is_process(model) and len(model.matrices) > 2:
        chances["Marks"] = np.asarray(model.mark_probabilities(), float)
    observed = {name: np.zeros(len(p), int) for name, p in chances.items()}
    histogram, shown, total, kept = np.zeros(len(edges) - 1, int), [], 0.0, 0
    blocks = _last_arrivals(stream, count) if is_process(model) else stream.blocks(0, count)
    with progress_bar(count, "Checking") as bar:
        for values, marks in blocks:
            found = {"Classes": np.searchsorted(cuts.astype(values.dtype), values)}
            if marks is not None:
                found["Marks"] = marks - 1
            for name, counts in observed.items():
                counts += np.bincount(found[name], minlength=len(counts))
            histogram += law.histogram(values, edges.astype(np.result_type(values, 1.0)))
            total += values.sum(dtype=float)
            if kept < MOST_PLOTTED:
                shown.append(values)
                kept += len(values)
            bar.update(len(values))

    marginal = law_of(model)
    error = float(marginal.std()) / count**0.5
    what = "intervals of independent paths" if is_process(model) else "samples"
    report = [
        f"Drew {count:,} {what}" + (f" by {stream.method}." if stream.method else "."),
        f"Mean: {total / count:.6g}, expected {float(marginal.mean()):.6g} +/- {error:.2g}",
    ]
    passed = True
    for name, counts in observed.items():
        line, p = pearson_line(name, counts, count * chances[name])
        report.append(line)
        passed &= p >= FALSE_ALARM / len(observed)
    report.append("Passed." if passed else "Failed.")
    return Check(report, passed, count, edges, histogram, np.concatenate(shown), stream)


def class_cuts(law: HostLaw, count: int, dtype: np.dtype) -> np.ndarray:
    """Classes of equal probability, and ever finer ones in both tails."""
    rare = 10.0 ** -np.arange(2, 13, 0.5)
    rare = rare[rare * count >= 2 * _LEAST_EXPECTED]
    even = np.linspace(0, 1, min(100, count // (2 * _LEAST_EXPECTED)) + 1)[1:-1]
    cuts = np.unique(law.ppf(np.unique(np.round([*rare, *even, *(1 - rare)], 14))))
    if isinstance(law, HostCounts):
        return cuts
    cuts = np.union1d(cuts, [0.0] if law.atom_at_zero() else [])
    # Rounding must not move samples across a cut: step past any atom, and keep away from poles.
    limits = np.finfo(dtype)
    blur = 4 * np.maximum(
        limits.eps * np.maximum(abs(cuts), np.nan_to_num(abs(law.low), posinf=0)), limits.tiny
    )
    cuts = cuts + 2 * blur
    return cuts[count * (law.cdf(cuts + blur) - law.cdf(cuts - blur)) < 1 + count**0.5 / 100]


def pearson_line(name: str, observed: np.ndarray, expected: np.ndarray) -> tuple[str, float]:
    """A line of the report, and its p-value."""
    statistic, degrees, p = pearson(observed, expected)
    result = f"chi-square {statistic:.1f} on {degrees} degrees, p = {p:.3g}"
    return f"{name}: {result if degrees else 'only one, so nothing is tested; raise -n'}", p


def pearson(observed: np.ndarray, expected: np.ndarray) -> tuple[float, int, float]:
    """The statistic, its degrees of freedom and the p-value. Thin classes are pooled."""
    order = np.argsort(expected)
    observed, expected = observed[order], expected[order]
    thin = max(int((expected < _LEAST_EXPECTED).sum()), 1)
    thin = max(thin, int(np.searchsorted(np.cumsum(expected), _LEAST_EXPECTED)) + 1)
    observed, expected = (np.append(x[:thin].sum(), x[thin:]) for x in (observed, expected))
    statistic, degrees = float(((observed - expected) ** 2 / expected).sum()), len(expected) - 1
    return statistic, degrees, float(chdtrc(degrees, statistic)) if degrees else 1.0


def _last_arrivals(stream: Stream, count: int) -> Iterator[Block]:
    """Intervals along one path are correlated, which would void the test. Take one a path."""
    process = type(stream.model)(*stream.model.matrices)  # With the stationary start.
    size = min(count, BLOCK // _PATH_LENGTH)
    for block, first in enumerate(range(0, count, size)):
        key = jax.random.fold_in(stream.key, block)
        paths = phjax.arrivals(key, process, _PATH_LENGTH, shape=(size,), method=stream.method)
        intervals, marks = (np.asarray(part)[: count - first, -1] for part in paths[:2])
        yield intervals, marks


def blank_figure() -> Any:
    """Made without pyplot, so that no window system is touched."""
    return matplotlib_module("figure").Figure(figsize=(11, 7.5), layout="constrained")
