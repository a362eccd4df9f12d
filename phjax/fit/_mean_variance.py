"""The forms of Maia's "Stochastic event generation through Markovian jumps", section 2."""

import math

import numpy as np

from phjax._errors import Refusal
from phjax.fit._input import ROUNDING, least_phases, number
from phjax.models import Coxian, GeneralizedCox

_FORMS = ("minimal", "maia", "sauer_chandy", "marie")
# Past this, the branch that carries the mean is rarer than any sampler here resolves.
_MAX_SCV = 1e15


def mean_variance(
    mean: float, variance: float, *, form: str = "minimal", p: float | None = None
) -> GeneralizedCox | Coxian:
    """The phase-type law of fewest phases with this mean and variance.

    With scv = variance / mean**2 up to 1, it is a chain of ceil(1 / scv) stages, whatever `form`.
    Above 1, `form` chooses:

    - "minimal": one phase, and **a draw is exactly zero** with probability 1 - 2 / (1 + scv).
    - "maia": two exponential branches and no zeros. The slow one has probability `p`, which must
      be below 2 / (1 + scv) and is half of that by default.
    - "sauer_chandy": two exponential branches that each carry half of the mean; no zeros.
    - "marie": a `Coxian` of two stages that each carry half of the mean; no zeros.

    Args:
        mean: One positive number.
        variance: One positive number. The scv may be from 1e-5 to 1e15.
        form: "minimal", "maia", "sauer_chandy" or "marie".
        p: The probability of the slow branch, for "maia" alone.

    Returns:
        A `GeneralizedCox`, or a `Coxian` for "marie" with an scv above 1.

    Raises:
        ValueError: For a mean or variance that is not positive, an scv beyond its limits, and a
            `p` outside its range or with another form.

    Example:
        >>> from phjax import fit
        >>> law = fit.mean_variance(2.0, 1.5)
        >>> law.size, round(float(law.var()), 4)
        (3, 1.5)
    """
    mean, variance = number("mean", mean), number("variance", variance)
    for name, value in ("mean", mean), ("variance", variance):
        if value <= 0:
            raise Refusal(
                f"{name} is {value}, but it must be positive: no phase-type law is a constant."
            )
    if form not in _FORMS:
        raise Refusal(f"form is {form!r}, but it must be one of {_FORMS}.")
    if p is not None and form != "maia":
        raise Refusal(f'p is {p}, but form {form!r} has no free p. Add form="maia".')
    scv = variance / mean / mean
    if scv > _MAX_SCV:
        raise Refusal(
            f"variance / mean**2 is {scv:.6g}, above the limit of {_MAX_SCV:g}. "
            "Check that mean and variance use the same unit of time."
        )
    if scv <= 1 + ROUNDING:
        return GeneralizedCox([1.0], [1 / (mean * _almost_erlang(scv))])
    if form == "minimal":
        slow = 2 / (1 + scv)
        return GeneralizedCox([1 - slow, slow], [[], [slow / mean]])
    if form == "marie":
        return _marie(mean, scv)
    if form == "sauer_chandy":
        p = 1 / (scv + 1 + math.sqrt(scv**2 - 1))
    return _two_branches(mean, scv, 1 / (1 + scv) if p is None else number("p", p))


def _almost_erlang(scv: float) -> np.ndarray:
    """The stage means of equations 20 and 21, for a mean of 1 and `scv` up to 1."""
    stages = least_phases(scv)
    means = np.full(stages, 1 / stages)
    excess = stages * scv - 1
    if stages > 1 and excess > ROUNDING:
        spread = math.sqrt(excess / (stages - 1)) / stages
        means[:-1] -= spread
        means[-1] += (stages - 1) * spread
    return means


def _two_branches(mean: float, scv: float, p: float) -> GeneralizedCox:
    """Equations 26 and 27."""
    room = 1 - p * (1 + scv) / 2
    if p <= 0 or room <= 0:
        raise Refusal(
            f"p is {p}, but it must lie strictly between 0 and 2 / (1 + variance / mean**2) = "
            f'{2 / (1 + scv):.6g}. The upper end is form="minimal".'
        )
    alpha = math.sqrt(p * (1 - p) * (scv - 1) / 2)
    # The quick mean is 1 - alpha / (1 - p), written so that it does not cancel.
    slow, quick = 1 + alpha / p, room / (1 - p + alpha)
    return GeneralizedCox([p, 1 - p], [[1 / (mean * slow)], [1 / (mean * quick)]])


def _marie(mean: float, scv: float) -> Coxian:
    leave = 1 - 1 / (2 * scv)
    # The stage means are 1/2 and scv. Solving for them takes up the rounding in `leave`.
    second = (1 + math.sqrt(1 + 2 * (scv - 1) / (1 - leave))) / 2
    first = 1 - (1 - leave) * second
    return Coxian([0.0, leave], [1 / (mean * first), 1 / (mean * second)])
