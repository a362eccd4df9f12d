"""The density and both tails of a standard gamma law, at any shape from 1 up.

The library routines subtract logarithms of size k log k, which in float32 leaves no digit at an
order of 100,000, and they have no logarithmic tails.
"""

from typing import Any

import jax
import numpy as np
from jax.scipy import special as jax_special
from scipy import special

from phjax.arrays import Array, namespace, repeat
from phjax.linalg.floats import horner

_EXP_REST_SERIES = [1 / special.factorial(power) for power in range(2, 17)]
_STIRLING_SERIES = [1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188]


def gamma_log_density(shape: Array, y: Array) -> Array:
    """At y > 0, by Stirling's series around the peak, where nothing large cancels."""
    xp = namespace(shape, y)
    near = (y > shape / 2) & (y < 2 * shape)
    s = xp.log1p(xp.where(near, (y - shape) / shape, 0))
    far = y - shape - shape * (xp.log(y) - xp.log(shape))
    deviance = xp.where(near, shape * _exp_rest(s), far)
    return xp.log(shape / (2 * np.pi)) / 2 - _stirling_error(shape) - deviance - xp.log(y)


def gamma_log_tails(shape: Array, y: Array) -> tuple[Array, Array]:
    """logcdf and logsf at y > 0, differentiable in y."""
    if namespace(shape, y) is not np:
        return _differentiable(shape, y)
    # SciPy is much faster, and serves wherever it keeps its digits.
    shape, y = np.broadcast_arrays(shape, y)
    logs = np.log([special.gammainc(shape, y), special.gammaincc(shape, y)])
    beyond = (shape > 1e4) | (logs.min(0) < -600)
    if beyond.any():
        logs[:, beyond] = _tails(shape[beyond], y[beyond])
    return logs[0], logs[1]


def _tails(shape: Array, y: Array) -> tuple[Array, Array]:
    # With t = y exp(+-s) the smaller tail is y pdf(y) times the integral of exp(-decay(s)), a
    # smooth function that one Gauss-Legendre rule integrates at every shape.
    xp = namespace(shape, y)
    depth, count = (19.0, 24) if y.dtype == np.float32 else (38.0, 48)
    nodes, weights = (xp.asarray(part, y.dtype) for part in special.roots_sh_legendre(count))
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

    integral = end * repeat(count, add_node, xp.zeros_like(end))
    small = gamma_log_density(shape, y) + xp.log(y) + xp.log(integral)
    large = xp.log1p(-xp.exp(small))
    return xp.where(upper, large, small), xp.where(upper, small, large)


_differentiable = jax.custom_jvp(_tails)


@_differentiable.defjvp
def _tails_jvp(primals: Any, tangents: Any) -> Any:
    xp = namespace(primals)
    log_cdf, log_sf = _differentiable(*primals)
    log_pdf, dy = gamma_log_density(*primals), tangents[1]
    return (log_cdf, log_sf), (xp.exp(log_pdf - log_cdf) * dy, -xp.exp(log_pdf - log_sf) * dy)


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
