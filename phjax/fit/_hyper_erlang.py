"""Maximum likelihood for a hyper-Erlang law."""

from collections.abc import Callable
from typing import Any

import numpy as np

from phjax._errors import Refusal
from phjax.fit._input import number, vector
from phjax.fit._search import search
from phjax.models import HyperErlang

_MAX_SIZE = 1000
# Relative to the largest point. It keeps every product in EM within float64.
_SMALLEST_POINT = 1e-100


def hyper_erlang(
    data: Any, size: int, *, progress: Callable[[int, float], object] | None = None
) -> HyperErlang:
    """Fit a mixture of Erlang laws with `size` phases in all to the times in `data`.

    The fit is by EM (Thümmler, Buchholz and Telek, "A novel approach for phase-type fitting with
    the EM algorithm") within a local search over the splits of `size` into branches. It is
    deterministic and does not depend on the unit of time. Zeros in `data` become an atom at zero
    of their share. The order of the data is ignored, and so is any correlation in it.

    `progress(tried, log_likelihood)` is called after each round of the search, with the number of
    candidates so far and a close lower bound on the best mean log-likelihood, in which a zero
    counts as log(atom).
    """
    phases = number("size", size)
    if phases != int(phases) or not 1 <= phases <= _MAX_SIZE:
        raise Refusal(
            f"size is {size}, but it must be a whole number from 1 to {_MAX_SIZE}. "
            "For nearly constant data use fit.mean_variance."
        )
    if progress is not None and not callable(progress):
        raise Refusal(f"progress is {progress!r}, but it must be a function. Try print.")
    times = _times(data)
    positive = times[times > 0]
    share = positive.size / times.size
    largest = positive.max()
    relative = np.maximum(positive / largest, _SMALLEST_POINT)
    mean = relative.mean() * largest

    def report(tried: int, log_likelihood: float) -> None:
        if progress is not None:
            zeros = (1 - share) * np.log1p(-share) if share < 1 else 0.0
            progress(tried, float(share * (log_likelihood + np.log(share) - np.log(mean)) + zeros))

    orders, log_probs, log_means = search(np.log(relative / relative.mean()), int(phases), report)
    rank = np.argsort(log_means)
    probs = np.exp(log_probs[rank])
    rates = orders[rank] / np.exp(log_means[rank]) / mean
    return HyperErlang(probs * (share / probs.sum()), tuple(orders[rank].tolist()), rates)


def _times(data: Any) -> np.ndarray:
    times = vector("data", data)
    if (times < 0).any():
        at = int((times < 0).argmax())
        raise Refusal(
            f"data[{at}] is {times[at]}, but a time cannot be negative. "
            "If these are gaps between time stamps, sort the stamps first."
        )
    if not times.any():
        found = "only zeros" if times.size else "nothing"
        raise Refusal(f"data holds {found}, but a fit needs at least one positive time.")
    return times
