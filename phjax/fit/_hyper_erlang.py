"""Maximum likelihood for a hyper-Erlang law."""

import numpy as np
from numpy.typing import ArrayLike

from phjax._errors import Refusal
from phjax.fit._climb import warn_of_budget
from phjax.fit._input import phases_of, reporter, times_of
from phjax.fit._observations import SMALLEST_TIME, observe, warn_of_wild_mean
from phjax.fit._search import Found, search, search_spans
from phjax.fit._threads import one_thread
from phjax.fit._types import Floats, Progress
from phjax.models import HyperErlang

_MAX_SIZE = 1000


def hyper_erlang(
    data: ArrayLike,
    size: int,
    *,
    censored: ArrayLike | None = None,
    upper: ArrayLike | None = None,
    entry: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    progress: Progress | None = None,
) -> HyperErlang:
    """Fit a mixture of Erlang laws to measured times by maximum likelihood.

    The fit is by EM (Thümmler, Buchholz and Telek, "A novel approach for phase-type fitting with
    the EM algorithm") within a local search over the splits of `size` into branches. It is
    deterministic and does not depend on the unit of time. The order of the data is ignored, and so
    is any correlation in it. A search that stops at its budget gives a RuntimeWarning. So does a
    mean above 100 times the largest time, which censored data may allow.

    Args:
        data: The times, of shape (n,). Zeros become an atom at zero; durations count in seconds.
        size: The phases of all branches together, up to 1,000.
        censored: True where a time is only a lower bound. This and the next three have shape (n,),
            or are one value for all.
        upper: In place of `censored`: a time lies above `data` and at or below `upper`. Equal ends
            are exact, `inf` is right-censored, and a `data` of 0 is left-censored.
        entry: What a time had to exceed to be seen at all.
        weights: How often each observation occurred. They need not be whole.
        progress: Called after each round with the number of candidates so far and, closely, the
            best mean log-likelihood. A zero counts as log(atom).

    Returns:
        A `HyperErlang` with its branches in the order of their means.

    Raises:
        ValueError: For a negative or missing time, and for censored or weighted data that do not
            determine a law.

    Example:
        >>> from phjax import fit
        >>> law = fit.hyper_erlang([1, 2, 5], 1, censored=[False, False, True])
        >>> round(float(law.mean()), 4)
        4.0
    """
    size = phases_of(size, _MAX_SIZE, "For nearly constant data use fit.mean_variance.")
    report = reporter(progress)
    with one_thread():
        if censored is None and upper is None and entry is None and weights is None:
            found, share, unit = _of_plain_times(times_of("data", data), size, report)
        else:
            seen = observe(data, censored, upper, entry, weights)
            found = search_spans(seen.spans, size, lambda n, x: report(n, seen.log_likelihood(x)))
            share, unit = 1 - seen.atom, seen.unit
    if not found.converged:
        warn_of_budget("hyper_erlang")
    orders, log_probs, log_means = found.mixtures[0]
    warn_of_wild_mean(np.exp(log_probs + log_means).sum(), unit)
    rank = np.argsort(log_means)
    probs = np.exp(log_probs[rank])
    rates = orders[rank] / np.exp(log_means[rank]) / unit
    return HyperErlang(probs * (share / probs.sum()), tuple(orders[rank].tolist()), rates)


def _of_plain_times(times: Floats, size: int, report: Progress) -> tuple[Found, float, float]:
    """The mixtures, the share of the positive times, and the unit."""
    if not times.any():
        found = "only zeros" if times.size else "nothing"
        raise Refusal(f"data holds {found}, but a fit needs at least one positive time.")
    positive = times[times > 0]
    share = positive.size / times.size
    largest = positive.max()
    relative = np.maximum(positive / largest, SMALLEST_TIME)
    mean = relative.mean() * largest
    zeros = (1 - share) * np.log1p(-share) if share < 1 else 0.0

    def in_own_unit(tried: int, log_likelihood: float) -> None:
        report(tried, float(share * (log_likelihood + np.log(share) - np.log(mean)) + zeros))

    return search(np.log(relative / relative.mean()), size, in_own_unit), share, mean
