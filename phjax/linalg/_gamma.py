"""The density and both tails of a standard gamma law, at any shape from 1 up.

The library routines subtract logarithms of size k log k, which in float32 leaves no digit at an
order of 100,000, and they have no logarithmic tails.
"""

from functools import cache
from typing import Any

import jax
import numpy as np
from jax.scipy import special as jax_special
from scipy import special

from phjax._arrays import Array, abs, namespace, repeat, with_usual_promotion
from phjax.linalg._floats import Scaled, horner

_EXP_REST_SERIES = [1 / special.factorial(power) for power in range(2, 17)]
_LAGUERRE = special.roots_laguerre(6)
_STIRLING_SERIES = [1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188]


@cache
def gauss_legendre(count: int) -> np.ndarray:
    """A row of nodes in [0, 1], and a row of their weights."""
    return np.array(special.roots_sh_legendre(count))


def _log_density(shape: Array, y: Array) -> Array:
    """At y > 0, by Stirling's series around the peak, where nothing large cancels."""
    xp = namespace(shape, y)
    near = (y > shape / 2) & (y < 2 * shape)
    s = xp.log1p(xp.where(near, (y - shape) / shape, 0))
    far = y - shape - shape * (xp.log(y) - xp.log(shape))
    deviance = xp.where(near, shape * _exp_rest(s), far)
    return xp.log(shape / (2 * np.pi)) / 2 - _stirling_error(shape) - deviance - xp.log(y)


def gamma_values(shape: Array, y: Array) -> tuple[Array, Array, Scaled]:
    """logpdf, logcdf and the sf at y > 0, differentiable in y.

    Far out the sf has the density as its scale, so that their ratio keeps its digits.
    """
    log_pdf = _log_density(shape, y)
    if namespace(shape, y) is not np:
        return log_pdf, *_from_ratio(shape, y, log_pdf, _differentiable(shape, y))
    # SciPy is much faster, and serves wherever it keeps its digits.
    shape, y = np.broadcast_arrays(shape, y)
    log_cdf, log_sf = np.log([special.gammainc(shape, y), special.gammaincc(shape, y)])
    sf = Scaled(np.ones_like(y), log_sf)
    far = np.minimum(log_cdf, log_sf) < -600
    for own, ratio in ((far, _far_tail_over_density), (~far & (shape > 1e4), _tail_over_density)):
        if own.any():
            at = shape[own], y[own]
            found = _from_ratio(*at, log_pdf[own], ratio(*at))
            log_cdf[own], (sf.mantissa[own], log_sf[own]) = found
    return log_pdf, log_cdf, sf


def _from_ratio(shape: Array, y: Array, log_pdf: Array, ratio: Array) -> tuple[Array, Scaled]:
    xp, upper = namespace(shape, y), y >= shape
    small = log_pdf + xp.log(y) + xp.log(ratio)
    large = xp.log1p(-xp.exp(small))
    sf = Scaled(xp.where(upper, y * ratio, 1), xp.where(upper, log_pdf, large))
    return xp.where(upper, large, small), sf


def _tail_over_density(shape: Array, y: Array) -> Array:
    """The smaller tail over y pdf(y)."""
    # With t = y exp(+-s) the smaller tail is y pdf(y) times the integral of exp(-decay(s)), a
    # smooth function that one Gauss-Legendre rule integrates at every shape.
    xp = namespace(shape, y)
    depth, count = (19.0, 24) if y.dtype == np.float32 else (38.0, 48)
    nodes, weights = (xp.asarray(part, y.dtype) for part in gauss_legendre(count))
    upper = y >= shape
    sign, gap = xp.where(upper, 1, -1).astype(y.dtype), abs(y - shape)

    def decay(s: Array) -> Array:
        return gap * s + y * _exp_rest(sign * s)

    # Newton steps on the convex decay approach its cut-off from above.
    end = xp.minimum(depth / xp.maximum(gap, 1e-9), xp.sqrt(2 * depth / y))
    end = xp.minimum(end, xp.where(upper, xp.log(4 + 2 * depth / y), np.inf))
    for _ in range(2):
        end = end - (decay(end) - depth) / (gap + y * abs(xp.expm1(sign * end)))

    def add_node(i: Any, total: Array) -> Array:
        return total + weights[i] * xp.exp(-decay(end * nodes[i]))

    return end * repeat(count, add_node, xp.zeros_like(end))


def _far_tail_over_density(shape: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The same below exp(-600), where the decay is so nearly linear that six nodes do."""
    gap = y - shape
    nodes, weights = _LAGUERRE
    s = nodes[:, None] / gap
    return (weights[:, None] * np.exp(y * (s - np.expm1(s)))).sum(0) / abs(gap)


_differentiable = jax.custom_jvp(_tail_over_density)


@_differentiable.defjvp
@with_usual_promotion
def _tail_over_density_jvp(primals: Any, tangents: Any) -> Any:
    shape, y = primals
    ratio = _differentiable(shape, y)
    sign = namespace(y).where(y >= shape, 1, -1).astype(y.dtype)
    return ratio, sign * (abs(y - shape) * ratio - 1) / y * tangents[1]


def _exp_rest(s: Array) -> Array:
    """exp(s) - 1 - s."""
    xp = namespace(s)
    series = [float(c) for c in _EXP_REST_SERIES[: 8 if s.dtype == np.float32 else None]]
    small = abs(s) < 0.5
    near = xp.where(small, s, 0)
    return xp.where(small, near * near * horner(series, near), xp.exp(s) - 1 - s)


def _stirling_error(shape: Array) -> Array:
    xp = namespace(shape)
    gammaln = special.gammaln if xp is np else jax_special.gammaln
    direct = gammaln(shape) - (shape - 0.5) * xp.log(shape) + shape - float(np.log(2 * np.pi)) / 2
    series = horner(_STIRLING_SERIES, 1 / (shape * shape)) / shape
    return xp.where(shape < (3 if shape.dtype == np.float32 else 16), direct, series)
