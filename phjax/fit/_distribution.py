"""A phase-type law close to another law."""

import warnings
from collections.abc import Callable
from typing import cast

import jax
import numpy as np
from scipy import special

from phjax._errors import Refusal
from phjax.fit._climb import warn_of_budget
from phjax.fit._input import one_of, phases_of, reporter, rounded
from phjax.fit._observations import SMALLEST_TIME, observe
from phjax.fit._phase_type import MAX_SIZE, law_of, likeliest
from phjax.fit._tails import closest_tails
from phjax.fit._threads import one_thread
from phjax.fit._types import Floats, Progress
from phjax.models import Acyclic

# The trapezoid rule in the logit of the level. It leaves out 1e-7 of the short times, each octave
# of which costs as much as any other, and 1e-11 of the long ones, which may carry the mean.
_LOGITS = np.linspace(-16, 25, 1641)
_TAIL_LOGITS = np.linspace(-1, 1, 200) * special.logit(1 - 1e-6)
_POOR_FACTOR = 2
# Of the mean, in the last unit of `_LOGITS`. About 1% of it then lies beyond them.
_LAST_SHARE = 1e-3


def distribution(
    law: object, size: int, *, match: str = "likelihood", progress: Progress | None = None
) -> Acyclic:
    """Approximate a Weibull, lognormal, Pareto or any other law of a time by a phase-type law.

    The fit is deterministic and does not depend on the unit of time. A search that stops at its
    budget gives a RuntimeWarning.

    Args:
        law: A phjax law, or one of `scipy.stats` with its parameters. An atom at zero is kept.
            The other values of a discrete law count as exact times.
        size: The most phases, up to 200.
        match: "likelihood" maximises the expected log-density, and so follows the bulk of the law.
            A mean that is infinite, or rests on times rarer than 1e-11, gives a RuntimeWarning.
            "tails" minimises the largest relative error of the cdf from 1e-6 to the median, and of
            the survival function from there to 1e-6. If that error stays above a factor of 2, a
            RuntimeWarning gives it.
        progress: Called after each round with the number of candidates so far and the best score.
            That is the expected log-density of the positive times. "tails" goes on from there
            with minus the logarithm of the factor by which a tail is off, roughly until the end.

    Returns:
        An `Acyclic`.

    Raises:
        ValueError: For a law with negative values, a constant, or a batch of laws.

    Example:
        >>> from scipy import stats
        >>> from phjax import fit
        >>> law = fit.distribution(stats.gamma(2), 2)
        >>> law.rates.round(2)
        array([1., 1.])
    """
    size = phases_of(size, MAX_SIZE, "For a nearly constant time use fit.mean_variance.")
    one_of("match", match, "likelihood", "tails")
    report, (atom, quantiles) = reporter(progress), _read(law)
    times = quantiles(_LOGITS)
    usable = (times > 0) & (times < np.inf)
    if not usable[abs(_LOGITS) < 14].all():
        raise Refusal("law has quantiles that are 0, inf or nan in float64. Check its parameters.")
    if np.ptp(times[usable]) == 0:
        raise Refusal("law has one distinct positive value. Use fit.mean_variance for it.")
    times, weights = times[usable], 1 / (1 + np.cosh(_LOGITS[usable]))
    seen, counts = observe(times, weights=weights), []

    def tell(tried: int, score: float) -> None:
        counts.append(tried)
        report(tried, seen.log_likelihood(score))

    with one_thread():
        summit = likeliest(seen.spans, size, False, tell)
        if match == "tails":
            times = rounded(np.maximum(quantiles(_TAIL_LOGITS) / seen.unit, SMALLEST_TIME))
            summit = closest_tails(
                times, _TAIL_LOGITS, summit.point, lambda n, x: report(counts[-1] + n, x)
            )
    if match == "likelihood":
        _warn_of_heavy_tail(_LOGITS[usable], times * weights)
    if match == "tails" and (factor := np.exp(-summit.score)) > _POOR_FACTOR:
        warnings.warn(
            f"With size {size} a tail is still off by a factor of {factor:.3g}. More phases "
            "help, unless the law's range has an end other than 0.",
            RuntimeWarning,
            stacklevel=2,
        )
    if not summit.converged:
        warn_of_budget("distribution")
    return cast(Acyclic, law_of(summit.point, "acyclic", atom, seen.unit))


def _warn_of_heavy_tail(logits: Floats, parts: Floats) -> None:
    """The likeliest law keeps the mean, of which each of `logits` has its part."""
    if parts[logits > logits[-1] - 1].sum() > _LAST_SHARE * parts.sum():
        warnings.warn(
            "The law's mean is infinite, or rests on times too rare for the fit to see. The "
            'fitted mean is too small; match="tails" does not depend on it.',
            RuntimeWarning,
            stacklevel=3,
        )


def _read(law: object) -> tuple[float, Callable[[Floats], Floats]]:
    """The chance of zero, and the quantiles of the positive times at given logits."""
    names = ("cdf", "icdf", "iccdf") if hasattr(law, "icdf") else ("cdf", "ppf", "isf")
    is_family = isinstance(law, type) or bool(getattr(law, "numargs", False))
    if is_family or not all(hasattr(law, name) for name in names):
        raise Refusal(
            f"law is {law!r:.60}, but it must be a phjax law or a SciPy law with its parameters, "
            "such as stats.weibull_min(1.5). Fit data with fit.phase_type."
        )

    def call(name: str, at: Floats | float) -> Floats:
        with jax.enable_x64(True), np.errstate(all="ignore"):
            return np.asarray(getattr(law, name)(at), np.float64)

    negative, atom = call("cdf", -np.finfo(float).tiny), call("cdf", 0.0)
    if atom.size != 1:
        raise Refusal(f"law is a batch of shape {atom.shape}. Fit one law at a time.")
    if negative > 1e-12:
        raise Refusal(
            f"law is negative with probability {negative.item():.3g}, but a time cannot be. "
            "Truncate it at 0, as stats.truncnorm does."
        )
    if not atom < 1:
        raise Refusal(f"law has cdf(0) = {atom.item()}. Check its parameters.")
    zeros = atom.item() - negative.item()

    def quantiles(logits: Floats) -> Floats:
        # Each half from its own end, where a small level keeps its digits.
        levels = (1 - atom.item()) * special.expit(-abs(logits))
        early = call(names[1], atom.item() + levels[logits < 0])
        return np.append(early, call(names[2], levels[logits >= 0]))

    return zeros, quantiles
