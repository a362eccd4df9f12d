"""`phjax check --trace`. No verdict: with enough data, every model of a real trace is rejected."""

from typing import Any, NamedTuple

import numpy as np

from phjax._errors import Refusal
from phjax.cli._goodness import MOST_PLOTTED, Check, Result
from phjax.cli._stream import Stream
from phjax.cli._trace import Trace
from phjax.fit._observations import columns
from phjax.fit._types import Floats
from phjax.plot._bursts import FEWEST_INTERVALS, LOADS, Bursts
from phjax.plot._law import HostLaw, is_process, law_of
from phjax.plot._survival import Survival


def of_trace(model: Any, trace: Trace, bins: int) -> Result:
    if trace.columns and not is_process(model):
        return _of_censored(model, trace)
    check = _of_intervals(model, trace.times, bins)
    if "marks" in trace.columns:
        check.report.extend(_marks(model, trace.columns["marks"]))
    if not is_process(model) or not trace.times.any():
        return check
    if trace.times.size < FEWEST_INTERVALS:
        check.report.append(f"Bursts are compared from {FEWEST_INTERVALS} intervals on.")
        return check
    count = min(max(4 * trace.times.size, 2**18), MOST_PLOTTED)
    path = np.concatenate(
        [values for values, _ in Stream(model, 0, "auto", False).blocks(0, count)]
    )
    bursts = Bursts.of(trace.times, path)
    check.report.append(f"Bursts, beside {count:,} arrivals of the model:")
    for width, ours, theirs in list(zip(bursts.widths, *bursts.variances, strict=True))[::-3][::-1]:
        check.report.append(
            f"Variance of counts in {width:.3g}: trace {ours:.4g}, model {theirs:.4g}"
        )
    for load, waits in zip(LOADS, bursts.waits, strict=True):
        ours, theirs = (np.quantile(each, 0.99) for each in waits)
        check.report.append(
            f"99% waiting time at load {load}: trace {ours:.4g}, model {theirs:.4g}"
        )
    return check._replace(bursts=bursts)


def _marks(process: Any, marks: Floats) -> list[str]:
    chances = np.asarray(process.mark_probabilities())
    if marks.max() > len(chances):
        raise Refusal(f"the trace has the mark {marks.max():g}, but the model has {len(chances)}")
    return [
        f"Mark {mark}: trace {np.mean(marks == mark):.4g}, model {chance:.4g}"
        for mark, chance in enumerate(chances, 1)
    ]


def _of_intervals(model: Any, data: Floats, bins: int) -> Check:
    law, ordered = HostLaw(model), np.sort(data)
    x = np.unique(ordered[np.linspace(0, data.size - 1, 10_000).astype(int)])
    gaps = (
        np.searchsorted(ordered, x, "right") / data.size - law.cdf(x),
        np.searchsorted(ordered, x, "left") / data.size - law.cdf(x - np.spacing(x + 1e-290)),
    )
    marginal = law_of(model)
    report = [
        f"Mean: trace {data.mean():.6g}, model {float(marginal.mean()):.6g}",
        f"Variance: trace {data.var():.6g}, model {float(marginal.var()):.6g}",
        f"Largest gap between the cdfs: {np.abs(gaps).max():.3f}",
    ]
    edges = law.edges(bins)
    return Check(report, True, data.size, edges, law.histogram(data, edges), data)


class _Censored(NamedTuple):
    report: list[str]
    curve: Survival
    passed: bool = True

    def gnuplot_data(self, model: Any) -> str:
        curve = self.curve
        rows = np.column_stack([curve.times, curve.chances, curve.of_model(model, curve.times)])
        lines = [
            f"# The {curve.name} estimate of the survival function. In gnuplot:",
            "# plot 'FILE' using 1:2 with steps, '' using 1:3 with lines",
            "# x estimate model",
            *(" ".join(map(repr, row)) for row in rows.tolist()),
        ]
        return "\n".join(lines) + "\n"

    def draw(self, figure: Any, model: Any, name: str) -> None:
        figure.set_figheight(4.5)
        for ax, log in zip(figure.subplots(1, 2), (False, True), strict=True):
            self.curve.draw(model, ax, log)
        figure.suptitle(f"{name}: {type(model).__name__} and the data", parse_math=False)


def _of_censored(model: Any, trace: Trace) -> Result:
    curve = Survival.of(*columns(trace.times, **trace.columns))
    chances = curve.of_model(model, curve.times)
    report = [
        f"Survival at {curve.times[at]:.6g}: {curve.name} {curve.chances[at]:.4g}, "
        f"model {chances[at]:.4g}"
        for at in np.unique(np.linspace(0, len(chances) - 1, 5)[1:].astype(int))
    ]
    if curve.entry:
        report.insert(0, f"Both curves are given that a time exceeds {curve.entry:.6g}.")
    report.append(f"Largest gap between the curves: {abs(chances - curve.chances).max():.3f}")
    return _Censored(report, curve)
