"""The bursts of a trace beside those of a model's path: in counts, and in a queue."""

from typing import NamedTuple

import numpy as np

from phjax.fit._burst_statistics import count_variance, scales
from phjax.fit._types import Floats
from phjax.plot._canvas import Axes

LOADS = (0.6, 0.8)
FEWEST_INTERVALS = 100
_STYLES: dict[str, dict[str, object]] = {
    "trace": {"linestyle": "-", "linewidth": 3, "alpha": 0.4},
    "model": {"linestyle": "--"},
}


def waiting_times(intervals: Floats, service: float) -> Floats:
    """At one server with a constant service time, by Lindley's recursion from an empty queue."""
    sums = np.append(0, np.cumsum(service - intervals))
    return sums - np.minimum.accumulate(sums)


class Bursts(NamedTuple):
    """Each pair is of the trace and of the path. Both meet the same windows and the same server."""

    widths: Floats
    variances: list[Floats]
    waits: list[list[Floats]]  # for each of `LOADS`

    @classmethod
    def of(cls, trace: Floats, path: Floats) -> "Bursts":
        widths = scales(len(trace)) * trace.mean()
        widths = widths[widths < path.sum() / 2]
        variances = [count_variance(each, widths) for each in (trace, path)]
        waits = [[waiting_times(x, load * trace.mean()) for x in (trace, path)] for load in LOADS]
        return cls(widths, variances, waits)

    def draw(self, counts: Axes, queue: Axes) -> None:
        for (name, style), variances in zip(_STYLES.items(), self.variances, strict=True):
            counts.plot(self.widths, variances, color="C0", label=name, **style)
        counts.set(xlabel="length of a window", ylabel="variance of its count")
        levels = np.geomspace(min(10 / len(self.waits[0][0]), 0.01), 1, 200)
        for number, load in enumerate(LOADS):
            for (name, style), waits in zip(_STYLES.items(), self.waits[number], strict=True):
                times, label = np.quantile(waits, 1 - levels), f"{name}, load {load}"
                queue.plot(times[times > 0], levels[times > 0], f"C{number}", label=label, **style)
        queue.set(xlabel="w", ylabel="P(waiting time > w)")
        for ax in counts, queue:
            if any(np.any(line.get_ydata()) for line in ax.lines):
                ax.set(xscale="log", yscale="log")
            ax.legend(frameon=False)
