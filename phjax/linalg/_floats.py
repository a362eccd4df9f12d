"""Float arithmetic without underflow or cancellation."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from phjax._arrays import Array, Same, Scalar, namespace, stop_gradient


class Scaled(NamedTuple):
    """The number `mantissa * exp(log_scale)`.

    Unlike a value it has a logarithm past underflow, and unlike a logarithm it has a gradient
    at zero.
    """

    mantissa: Array
    log_scale: Scalar = 0.0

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


def log_tail(tail: Scaled, other: Scaled) -> Array:
    """Of a tail probability; near 1, from the `other` tail."""
    xp = namespace(tail)
    rest = other.value()
    return xp.where(rest < 0.5, xp.log1p(-xp.where(rest < 0.5, rest, 0)), tail.log())


def exponent_of(x: Array) -> Array:
    """floor(log2(x)) as a float, for x > 0. Zero gives the least exponent."""
    info = np.finfo(x.dtype)
    if namespace(x) is np:
        return np.frexp(np.maximum(x, info.tiny))[1].astype(x.dtype) - 1
    bits = lax.bitcast_convert_type(stop_gradient(x), f"int{info.bits}")
    return ((bits >> info.nmant) - (info.maxexp - 1)).astype(x.dtype)


def power_of_two(exponent: Array) -> Array:
    """Exactly 2**exponent, which `exp2` is not; zero on underflow."""
    info = np.finfo(exponent.dtype)
    bias = info.maxexp - 1
    whole = namespace(exponent).clip(stop_gradient(exponent), -bias, bias)
    if info.bits > 64:
        return np.ldexp(np.ones_like(exponent), whole.astype(int))
    whole = whole.astype(f"int{info.bits}")
    return ((whole + bias) << info.nmant).view(exponent.dtype)


def accurate_sum(terms: Array) -> Array:
    """The sum over the last axis, as if in twice the precision. It has no gradient."""
    xp = namespace(terms)
    pair = stop_gradient(terms), xp.zeros_like(terms)
    if xp is not np:
        zero = np.zeros((), terms.dtype)
        return xp.add(*lax.reduce(pair, (zero, zero), _two_sum, (terms.ndim - 1,)))
    parts = np.array(pair)
    while parts.shape[-1] > 1:
        if parts.shape[-1] % 2:
            parts = np.concatenate([parts, np.zeros_like(parts[..., :1])], -1)
        parts = np.array(_two_sum(parts[..., ::2], parts[..., 1::2]))
    return parts.sum(0)[..., 0]


def sum_and_size(terms: Array) -> tuple[Array, Array]:
    """`accurate_sum` with the gradient of a sum, and the sum of absolute values with none."""
    if namespace(terms) is np:
        return accurate_sum(terms), np.abs(terms).sum(-1)
    return _in_one_pass(terms)


@jax.custom_jvp
def _in_one_pass(terms: Array) -> tuple[Array, Array]:
    # XLA would store the terms anew for each plain sum.
    def add(a: Any, b: Any) -> tuple[Array, ...]:
        return *_two_sum(a, b), a[2] + b[2]

    parts, zeros = (terms, jnp.zeros_like(terms), jnp.abs(terms)), (np.zeros((), terms.dtype),) * 3
    total, lost, size = lax.reduce(parts, zeros, add, (terms.ndim - 1,))
    return total + lost, size


@_in_one_pass.defjvp
def _in_one_pass_jvp(primals: Any, tangents: Any) -> Any:
    total, size = _in_one_pass(*primals)
    return (total, size), (tangents[0].sum(-1), jnp.zeros_like(size))


def _two_sum(a: Array, b: Array) -> tuple[Array, Array]:
    """Add two pairs of a number and what its roundings have lost."""
    total = a[0] + b[0]
    share = total - a[0]
    return total, a[1] + b[1] + ((a[0] - (total - share)) + (b[0] - share))


def rounded_inwards(interval: Array, dtype: np.dtype) -> Array:
    """The ends of `interval` as the outermost numbers of `dtype` within it."""
    xp = namespace(interval)
    rounded = interval.astype(dtype)
    outside = xp.stack([rounded[0] < interval[0], rounded[1] > interval[1]])
    return xp.where(outside, xp.nextafter(rounded, rounded[::-1]), rounded)


def horner(coefficients: Array | Sequence[Scalar], x: Same) -> Same:
    """The polynomial whose coefficients, lowest first, run along the first axis."""
    total: Any = coefficients[-1]
    for power in range(len(coefficients) - 2, -1, -1):
        total = total * x + coefficients[power]
    return total
