"""What a trace shows of its bursts, with the precision to which each figure is worth matching."""

from typing import NamedTuple

import numpy as np
from scipy import special

from phjax.fit._types import Floats

# The longest window fits so often into the trace. Its figures are noisy, but without them the model
# would be free to add bursts longer than any that the trace has.
_FEWEST_WINDOWS = 3
_MOST_WINDOWS = 200_000
# A tilt of c weighs the runs that are about c standard deviations shorter than the mean.
_TILTS = np.array([0.5, 1, 2, 4, 8])
# The relative errors that count as 1. A depth is an exponent of a probability, so it must be close.
_LAW_ERROR, _VARIANCE_ERROR, _DEPTH_ERROR = 0.06, 0.04, 0.015
# So much of a figure's sampling variance is added to its tolerance. All of it would let the longest
# scales, which have few windows, go unmatched.
_NOISE = 0.1
# The relative error in the depth of a burst that the trace shows only once.
_BIAS = 0.08


class Targets(NamedTuple):
    """Logarithms that the model should have at `points`, and one over their tolerances."""

    points: Floats
    logs: Floats
    weights: Floats


def interval_law(intervals: Floats) -> Targets:
    """The odds of an interval below each of some quantiles. Ties count half."""
    ordered, count = np.sort(intervals), len(intervals)
    reach = np.log(max(count / 10, 4))
    levels = np.append(special.expit(np.linspace(-reach, reach, 40)), np.linspace(0.03, 0.97, 32))
    points = ordered[np.sort(levels * count).astype(np.intp)]
    below = sum(np.searchsorted(ordered, points, side) for side in ("left", "right")) / (2 * count)
    spread = 4 * below * (1 - below)
    errors = np.sqrt(_LAW_ERROR**2 / spread**0.5 + 4 / (count * spread))
    # Queues do not feel how short the very shortest intervals are.
    errors *= np.maximum(0.1 / below, 1) ** 0.5
    return Targets(points, special.logit(below), 1 / errors)


def count_variance(intervals: Floats, widths: Floats) -> Floats:
    """The variance of the number of arrivals in overlapping windows of each width."""
    times, variances = np.cumsum(intervals), []
    for width in widths:
        starts = np.linspace(0, times[-1] - width, int(min(16 * times[-1] / width, _MOST_WINDOWS)))
        variances.append(
            np.var(np.searchsorted(times, starts + width) - np.searchsorted(times, starts))
        )
    return np.array(variances)


def scales(count: int) -> Floats:
    """The powers of two up to the longest window, in mean intervals."""
    return 2.0 ** np.arange(max(np.log2(count / _FEWEST_WINDOWS), 0) + 1e-9)


def count_variances(intervals: Floats) -> Targets:
    """For intervals of mean 1."""
    widths = np.append([0.25, 0.5], scales(len(intervals)))
    # No process of phases is as regular as a clock, so an exact count gets a floor.
    logs = np.log(np.maximum(count_variance(intervals, widths), 0.1))
    return Targets(
        widths, logs, (_VARIANCE_ERROR**2 + _NOISE * 2 * widths / len(intervals)) ** -0.5
    )


def burst_depths(intervals: Floats) -> tuple[Floats, Targets]:
    """Lengths k, and log log E exp(-s (S - k)) at tilts s, for the sum S of k intervals of mean 1.

    By Chernoff's bound this decides how often k arrivals come within a short time. Two processes
    with the same variance may differ in it: one by its bursts, the other by its silences.
    """
    times, rows = np.append(0, np.cumsum(intervals)), []
    for length in scales(len(intervals)).astype(int):
        gains = (length - (times[length:] - times[:-length]))[:: max(length // 16, 1)]
        gains -= gains.mean()
        for tilt in _TILTS / max(gains.std(), 1e-3):
            depth, twice = (special.logsumexp(n * tilt * gains, b=1 / len(gains)) for n in (1, 2))
            depth = max(depth, 1e-3)
            noise = np.expm1(max(twice - 2 * depth, 0)) * length / len(intervals)
            # Where one run makes the mean, a longer trace would have shown a deeper burst.
            bias = _BIAS * min(noise, 2)
            error = np.sqrt(_DEPTH_ERROR**2 + _NOISE * noise / depth**2 + bias**2)
            rows.append((length, tilt, np.log(depth), 1 / error))
    lengths, *targets = np.array(rows).T
    return lengths, Targets(*targets)
