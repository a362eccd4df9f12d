"""Hummel and Weiss's generators on [low, high], from natural parameters rather than a mean."""

import math

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from phjax.reference import _checks as checks
from phjax.reference._source import CountingSource, Source, counting, exp, ln

_GAMMA_RANGE = 25.0
_LEAST_NORMAL_MASS = 0.01


def _require_parameters(
    low: float, high: float, offset: float, *, signed: str = "", **parameters: float
) -> None:
    """Check the interval, and that `parameters` are positive, except the one named `signed`."""
    for name, value in {"low": low, "high": high, "offset": offset, **parameters}.items():
        if checks.real(name, value).ndim:
            raise ValueError(f"{name} is {value}; pass one number")
        if name in parameters and name != signed and value <= 0:
            raise ValueError(f"{name} is {value}; it must be positive")
    if not low < high:
        raise ValueError(f"low is {low} and high is {high}; low must be the smaller")


def _place(share: float, low: float, high: float, offset: float) -> float:
    """The point that lies `share` of the way from low to high, never outside by rounding."""
    return float(min(max(low + (high - low) * share, low), high) + offset)


def _cut_exponential(source: CountingSource, u: float, rate: float) -> float:
    """The u-quantile of the density on [0, 1] proportional to exp(-rate x), for rate >= 0."""
    source.exps += 1
    source.logs += 1
    if rate < 1e-17 or u == 1:
        return u
    return -math.log1p(u * math.expm1(-rate)) / rate


def uniform(source: Source, low: float, high: float, *, offset: float = 0.0) -> float:
    """Draw a uniform variate on an interval, from one uniform.

    Args:
        source: The uniforms, as a NumPy `Generator`, a function, an iterable or a `CountingSource`.
        low: The lower bound.
        high: The upper bound.
        offset: A number added to the draw.

    Returns:
        One variate.

    Raises:
        ValueError: If the arguments make no law, or the source runs out or leaves [0, 1].

    Example:
        >>> import phjax
        >>> phjax.reference.uniform([0.25], 2, 6)
        3.0
    """
    _require_parameters(low, high, offset)
    return _place(counting(source)(), low, high, offset)


def exponential(
    source: Source, low: float, high: float, rate: float, *, offset: float = 0.0
) -> float:
    """Draw from the density proportional to exp(-rate x) on an interval, by inversion.

    Args:
        source: The uniforms, as a NumPy `Generator`, a function, an iterable or a `CountingSource`.
        low: The lower bound.
        high: The upper bound.
        rate: Any real number, such as the `rate` of a `phjax.bounded.Exponential`.
        offset: A number added to the draw.

    Returns:
        One variate.

    Raises:
        ValueError: If the arguments make no law, or the source runs out or leaves [0, 1].

    Example:
        >>> import phjax
        >>> round(phjax.reference.exponential([0.5], 0, 100, rate=1), 3)
        0.693
    """
    source = counting(source)
    _require_parameters(low, high, offset, rate=rate, signed="rate")
    u, steepness = source(), rate * (high - low)
    if rate >= 0:
        return _place(_cut_exponential(source, u, steepness), low, high, offset)
    return _place(1 - _cut_exponential(source, 1 - u, -steepness), low, high, offset)


def _polar_normal(source: CountingSource, a: float, b: float) -> float:
    """Box-Muller in polar form; the second value of a pair stands by for the first."""
    while True:
        source.tries += 1
        v1, v2 = 2 * source() - 1, 2 * source() - 1
        r2 = v1 * v1 + v2 * v2
        if 0 < r2 < 1:
            factor = math.sqrt(-2 * ln(source, r2) / r2)
            for z in (v1 * factor, v2 * factor):
                if a <= z <= b:
                    return z


def _inverted_normal(u: float, a: float, b: float) -> float:
    if a + b > 0:  # the logarithm of the cdf is accurate in the left tail alone
        return -_inverted_normal(1 - u, -b, -a)
    return special.ndtri_exp(special.logsumexp(special.log_ndtr([a, b]), b=[1 - u, u]))


def normal(
    source: Source, low: float, high: float, loc: float, scale: float, *, offset: float = 0.0
) -> float:
    """Draw normal variates by the polar method until one falls in an interval.

    An interval with less than 1% of the mass is drawn by inversion instead, from one uniform.

    Args:
        source: The uniforms, as a NumPy `Generator`, a function, an iterable or a `CountingSource`.
        low: The lower bound.
        high: The upper bound.
        loc: The mean before the cut.
        scale: The standard deviation before the cut.
        offset: A number added to the draw.

    Returns:
        One variate.

    Raises:
        ValueError: If the arguments make no law, or the source runs out or leaves [0, 1].

    Example:
        >>> import phjax
        >>> round(float(phjax.reference.normal([0.5], 8, 9, loc=0, scale=1)), 2)
        8.08
    """
    source = counting(source)
    _require_parameters(low, high, offset, loc=loc, scale=scale, signed="loc")
    a, b = (low - loc) / scale, (high - loc) / scale
    if special.ndtr(b) - special.ndtr(a) >= _LEAST_NORMAL_MASS:
        z = _polar_normal(source, a, b)
    else:
        z = _inverted_normal(source(), a, b)
    return float(min(max(loc + scale * z, low), high) + offset)


def _whole_gamma(source: CountingSource, alpha: int) -> float:
    """Rejection from a Lorentzian, which needs alpha > 1."""
    if alpha <= 1:
        return -ln(source, source()) if alpha else 0.0
    s = math.sqrt(2 * (alpha - 1) + 1)
    while True:
        source.tries += 1
        y = math.tan(math.pi * source())
        x = s * y + alpha - 1
        if x > 0:
            f = (1 + y * y) * exp(source, (alpha - 1) * ln(source, x / (alpha - 1)) - s * y)
            if source() < f:
                return x


def _fractional_gamma(source: CountingSource, alpha: float) -> float:
    """Rejection from x**(alpha - 1) below 1 and exp(-x) above, for 0 <= alpha < 1."""
    if alpha == 0:
        return 0.0
    while True:
        source.tries += 1
        if source() < math.e / (alpha + math.e):
            x = exp(source, ln(source, source()) / alpha)
            q = exp(source, -x)
        else:
            x = 1 - ln(source, source())
            q = exp(source, (alpha - 1) * ln(source, x))
        if source() < q:
            return x


def gamma(
    source: Source,
    low: float,
    high: float,
    shape: float,
    *,
    mirrored: bool = False,
    offset: float = 0.0,
) -> float:
    """Draw a gamma variate of scale 1 within [0, 25], and stretch it over an interval.

    It is the sum of a variate for the whole part of `shape` and one for its fraction, drawn again
    if it passes 25.

    Args:
        source: The uniforms, as a NumPy `Generator`, a function, an iterable or a `CountingSource`.
        low: The lower bound.
        high: The upper bound.
        shape: The shape, such as that of a `phjax.bounded.Gamma`.
        mirrored: Whether the law starts from `high`.
        offset: A number added to the draw.

    Returns:
        One variate.

    Raises:
        ValueError: If the arguments make no law, or under 1e-5 of the tries would be kept.

    Example:
        >>> import numpy as np, phjax
        >>> bool(2 <= phjax.reference.gamma(np.random.default_rng(0), 2, 7, shape=4) <= 7)
        True
    """
    source = counting(source)
    _require_parameters(low, high, offset, shape=shape)
    if special.gammainc(shape, _GAMMA_RANGE) * checks.MAX_MEAN_TRIES < 1:
        raise ValueError(
            f"shape is {shape}, which leaves almost nothing in [0, {_GAMMA_RANGE:g}]; "
            "for a mean in the upper half, take a small shape with mirrored=True"
        )
    x = math.inf
    while x > _GAMMA_RANGE:
        x = _whole_gamma(source, int(shape)) + _fractional_gamma(source, shape % 1)
    return _place(1 - x / _GAMMA_RANGE if mirrored else x / _GAMMA_RANGE, low, high, offset)


def weibull(
    source: Source, low: float, high: float, shape: float, scale: float, *, offset: float = 0.0
) -> float:
    """Draw a Weibull variate that starts at `low` and is cut off at `high`, by inversion.

    Args:
        source: The uniforms, as a NumPy `Generator`, a function, an iterable or a `CountingSource`.
        low: The lower bound.
        high: The upper bound.
        shape: The exponent in the cdf before the cut, `1 - exp(-((x - low) / scale)**shape)`.
        scale: The scale in that cdf.
        offset: A number added to the draw.

    Returns:
        One variate.

    Raises:
        ValueError: If the arguments make no law, or the source runs out or leaves [0, 1].

    Example:
        >>> import phjax
        >>> round(phjax.reference.weibull([0.5], 0, 100, shape=2, scale=1), 3)
        0.833
    """
    source = counting(source)
    _require_parameters(low, high, offset, shape=shape, scale=scale)
    # ((x - low) / scale)**shape is a unit exponential, cut off where x = high. A cut beyond
    # exp(600) changes nothing, so it is moved there.
    log_cut = shape * (math.log(high - low) - math.log(scale))
    share = _cut_exponential(source, source(), math.exp(min(log_cut, 600))) ** (1 / shape)
    return _place(share * math.exp(min(600 - log_cut, 0) / shape), low, high, offset)


def tabulated(
    source: Source,
    probs: ArrayLike,
    values: ArrayLike,
    *,
    nearest: bool = False,
    offset: float = 0.0,
) -> float:
    """Look one uniform up in a table of the cdf.

    Args:
        source: The uniforms, as a NumPy `Generator`, a function, an iterable or a `CountingSource`.
        probs: The cdf at each of `values`. Where it starts above 0 or ends below 1, the rest falls
            on the first or the last value.
        values: Ascending points.
        nearest: Whether to take the closest entry, rather than interpolate linearly.
        offset: A number added to the draw.

    Returns:
        One variate.

    Raises:
        ValueError: If the arguments make no law, or the source runs out or leaves [0, 1].

    Example:
        >>> import phjax
        >>> round(phjax.reference.tabulated([0.45], [0, 0.9, 1], [1, 2, 10]), 3)
        1.5
    """
    F = checks.vector("probs", probs)
    x = checks.vector("values", values, len(F))
    checks.require((F >= 0) & (F <= 1 + checks.ROUNDING), "probs", F, "it must be in [0, 1]")
    for name, column in (("probs", F), ("values", x)):
        checks.require(np.diff(column, prepend=column[0]) >= 0, name, column, "sort the table")
    checks.real("offset", offset)
    u = counting(source)()
    if not nearest:
        return float(np.interp(u, F, x) + offset)
    # Of entries with the same probability, this takes the one on the uniform's side.
    return float(x[np.searchsorted((F[:-1] + F[1:]) / 2, u)] + offset)
