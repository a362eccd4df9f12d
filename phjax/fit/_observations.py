"""Exact, censored, grouped, weighted and truncated times, checked and brought to one form."""

import warnings
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from phjax._errors import Refusal
from phjax._measured import in_seconds
from phjax.fit._input import refuse_any, rounded, times_of, vector
from phjax.fit._types import Floats, sums_by

# Relative to the largest time. It keeps every product of a fit within float64.
SMALLEST_TIME = 1e-100
# Also relative to the largest time. The data cannot tell a longer stay from one that never ends.
_WILD_MEAN, LONGEST_STAY = 100, 1e6


class Spans(NamedTuple):
    """A log-likelihood: the sum of `weights` times log P(lower < X <= lower + width).

    A width of 0 stands for the density. A truncation is a negative weight on an infinite width.
    """

    lower: Floats
    width: Floats
    weights: Floats

    def ends(self) -> Floats:
        """All the positive, finite lower ends and widths."""
        ends = np.concatenate([self.lower, self.width])
        return ends[(ends > 0) & (ends < np.inf)]

    def information(self) -> float:
        """Up to 1, and less if nearly all the times are censored on one side.

        The mean log-likelihood is then as small, and so must every tolerance be.
        """
        weights = np.maximum(self.weights, 0)
        share = min(weights @ (self.width < np.inf), weights @ (self.lower > 0))
        return float(np.clip(10 * share, 1e-12, 1))


class Observations(NamedTuple):
    spans: Spans  # of the positive times, in `unit`; the positive weights sum to 1
    unit: float
    atom: float  # the chance of zero, whose estimate needs no search
    share: float  # of the positive times in the whole weight
    constant: float  # what the atom and the unit add to the mean log-likelihood

    def log_likelihood(self, of_spans: float) -> float:
        """The mean for an observation, in the data's own unit."""
        return float(self.share * of_spans + self.constant)


def warn_of_wild_mean(mean: float, unit: float) -> None:
    """Censored times are likeliest if some never end, so a phase may grow ever slower.

    `mean` is in `unit`, the largest time. The public function calls this itself.
    """
    if mean > _WILD_MEAN:
        warnings.warn(
            f"The fitted mean is {mean * unit:.3g}, but the data end at {unit:.6g} and do not "
            "determine it. Use the law only up to there, or try another size.",
            RuntimeWarning,
            stacklevel=3,
        )


def observe(
    data: ArrayLike,
    censored: ArrayLike | None = None,
    upper: ArrayLike | None = None,
    entry: ArrayLike | None = None,
    weights: ArrayLike | None = None,
) -> Observations:
    """The arguments of a fit as `Observations`, or a ValueError that names the cause."""
    lower, ends, entries, counts = columns(data, censored, upper, entry, weights)
    counts = counts / counts.max()
    counts /= counts.sum()
    positive = (ends > 0) & (counts > 0)
    zeros, untruncated = counts[ends == 0].sum(), counts[positive & (entries == 0)].sum()
    lower, ends, entries, counts = (part[positive] for part in (lower, ends, entries, counts))
    _require_information(lower, ends)
    if (lower == entries).all():
        raise Refusal(
            "No time is known to exceed its entry, so the data do not determine a law: any "
            "shorter one fits better. Count both from 0."
        )
    if zeros and not untruncated:
        raise Refusal(
            "data holds zeros, but every positive time has a positive entry, so nothing tells how "
            "likely a zero is. Drop the zeros."
        )
    atom = zeros / (zeros + untruncated) if zeros else 0.0
    unit = max(lower.max(), ends[ends < np.inf].max())
    constant = -counts[lower == ends].sum() * np.log(unit)
    if zeros:
        constant += zeros * np.log(atom) + untruncated * np.log1p(-atom)

    def relative(times: Floats) -> Floats:
        return np.where(times > 0, rounded(np.maximum(times / unit, SMALLEST_TIME)), 0)

    shares, late = counts / counts.sum(), entries > 0
    seen = _merged(relative(lower), relative(ends - lower), shares)
    missed = _merged(relative(entries[late]), np.full(late.sum(), np.inf), -shares[late])
    spans = Spans(*map(np.concatenate, zip(seen, missed, strict=True)))
    return Observations(spans, float(unit), float(atom), float(counts.sum()), float(constant))


def columns(
    data: ArrayLike,
    censored: ArrayLike | None = None,
    upper: ArrayLike | None = None,
    entry: ArrayLike | None = None,
    weights: ArrayLike | None = None,
) -> tuple[Floats, Floats, Floats, Floats]:
    """The lower end, upper end, entry and weight of each observation."""
    lower = times_of("data", data)
    if not lower.size:
        raise Refusal("data holds nothing, but a fit needs at least two different times.")

    def column(name: str, given: ArrayLike, infinite: bool = False) -> Floats:
        values = vector(name, given, infinite)
        if values.size != lower.size and np.ndim(given):
            raise Refusal(
                f"{name} has {values.size} entries but data has {lower.size}; they must agree."
            )
        if name in ("upper", "entry") and _are_durations(given) != _are_durations(data):
            plain = lower if _are_durations(given) else values
            if ((plain > 0) & (plain < np.inf)).any():
                raise Refusal(
                    f"One of data and {name} holds durations, and the other numbers, which have "
                    "no unit. Give both as durations, or both as numbers."
                )
        return np.broadcast_to(values, lower.shape)

    ends, entries, counts = lower, np.zeros(lower.size), np.ones(lower.size)
    if censored is not None and upper is not None:
        raise Refusal("Give censored or upper, not both. In upper, inf marks a censored time.")
    if censored is not None:
        flags = column("censored", censored)
        reason = "it must be True (or 1) for a lower bound, and False (or 0) for an exact time."
        refuse_any((flags != 0) & (flags != 1), "censored", flags, reason)
        ends = np.where(flags, np.inf, lower)
    if upper is not None:
        ends = column("upper", upper, infinite=True)
        refuse_any(ends < lower, "upper", ends, "it cannot be below its time in data.")
    if entry is not None:
        entries = column("entry", entry)
        refuse_any(entries < 0, "entry", entries, "a time cannot be negative. 0 means none.")
        straddled = (entries < ends) & (ends < np.inf)
        reason = "its time in data is lower, and so could not have been seen. Count both from 0."
        refuse_any((entries > lower) & ~straddled, "entry", entries, reason)
        lower = np.maximum(lower, entries)
    if weights is not None:
        counts = column("weights", weights)
        refuse_any(counts < 0, "weights", counts, "a weight cannot be negative.")
        if not counts.any():
            raise Refusal("weights holds only zeros, so there is nothing to fit.")
    return lower, ends, entries, counts


def _are_durations(times: ArrayLike) -> bool:
    return in_seconds("times", times) is not times


def _require_information(lower: Floats, upper: Floats) -> None:
    """Refuse data that one constant time would explain perfectly."""
    if not lower.size:
        raise Refusal("data holds only zeros, but a fit needs two different positive times.")
    least = upper.min()
    if least == np.inf:
        raise Refusal(
            "All the times are censored, so they do not determine a law: any longer one fits "
            "better. censored must be True only where the event was not seen."
        )
    if not ((lower < least) | (upper == least)).all():
        return
    if not lower.any():
        cause = "All the times are left-censored"
    elif (lower == upper).all():
        cause = f"data holds one distinct positive value, {least:g}"
    else:
        cause = f"One distinct value, {least:g}, agrees with every observation"
    raise Refusal(
        f"{cause}, so the data do not determine a law. For a nearly constant time use "
        "fit.mean_variance."
    )


def _merged(lower: Floats, width: Floats, weights: Floats) -> Spans:
    """Equal spans as one, in an order that does not depend on that of the data."""
    if not width.any():
        lower, index = np.unique(lower, return_inverse=True)
        return Spans(lower, np.zeros(lower.size), rounded(sums_by(index, weights)))
    pairs, index = np.unique(np.stack([lower, width], 1).view(complex), return_inverse=True)
    return Spans(pairs.real, pairs.imag, rounded(sums_by(index.ravel(), weights)))
