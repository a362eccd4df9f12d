"""Float arithmetic without underflow or cancellation."""

from typing import NamedTuple

import numpy as np
from jax import lax

from phjax.arrays import Array, constant, namespace


class Scaled(NamedTuple):
    """The number `mantissa * exp(log_scale)`.

    Unlike a value it has a logarithm past underflow, and unlike a logarithm it has a gradient
    at zero.
    """

    mantissa: Array
    log_scale: Array = 0.0

    def value(self) -> Array:
        return self.mantissa * namespace(self).exp(self.log_scale)

    def log(self) -> Array:
        xp = namespace(self)
        zero = self.mantissa == 0
        return xp.where(zero, -np.inf, xp.log(xp.where(zero, 1, self.mantissa)) + self.log_scale)

    def over(self, other: "Scaled") -> Array:
        return Scaled(self.mantissa / other.mantissa, self.log_scale - other.log_scale).value()


class Values(NamedTuple):
    """A law at some points. Each part is accurate relative to its own size."""

    pdf: Scaled
    cdf: Scaled
    sf: Scaled


def exponent_of(x: Array) -> Array:
    """floor(log2(x)) as a float, for x > 0. Zero gives the least exponent."""
    info = np.finfo(x.dtype)
    if namespace(x) is np:
        return np.frexp(np.maximum(x, info.tiny))[1].astype(x.dtype) - 1
    bits = lax.bitcast_convert_type(constant(x), f"int{info.bits}")
    return ((bits >> info.nmant) - (info.maxexp - 1)).astype(x.dtype)


def power_of_two(exponent: Array) -> Array:
    """Exactly 2**exponent, which `exp2` is not; zero on underflow."""
    info = np.finfo(exponent.dtype)
    bias = info.maxexp - 1
    whole = namespace(exponent).clip(constant(exponent), -bias, bias).astype(f"int{info.bits}")
    return ((whole + bias) << info.nmant).view(exponent.dtype)


def accurate_sum(terms: Array) -> Array:
    """The sum over the last axis, as if in twice the precision (pairwise two-sum)."""
    xp = namespace(terms)
    lost = xp.zeros(terms.shape[:-1], terms.dtype)
    while terms.shape[-1] > 1:
        if terms.shape[-1] % 2:
            terms = xp.concatenate([terms, xp.zeros_like(terms[..., :1])], axis=-1)
        half = terms.shape[-1] // 2
        a, b = terms[..., :half], terms[..., half:]
        terms = a + b
        share = terms - a
        lost = lost + ((a - (terms - share)) + (b - share)).sum(-1)
    return terms[..., 0] + lost


def rounded_inwards(interval: Array, dtype: np.dtype) -> Array:
    """The ends of `interval` as the outermost numbers of `dtype` within it."""
    xp = namespace(interval)
    rounded = interval.astype(dtype)
    outside = xp.stack([rounded[0] < interval[0], rounded[1] > interval[1]])
    return xp.where(outside, xp.nextafter(rounded, rounded[::-1]), rounded)


def horner(coefficients: Array, x: Array) -> Array:
    """The polynomial whose coefficients, lowest first, run along the first axis."""
    total = coefficients[-1]
    for power in range(len(coefficients) - 2, -1, -1):
        total = total * x + coefficients[power]
    return total
