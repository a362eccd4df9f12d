"""The normal law cut to an interval.

Masses are measured against the highest density within the interval, so they neither underflow nor
cancel however far in the tail it lies.
"""

from collections.abc import Iterator
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from phjax._arrays import (
    Array,
    ArrayInput,
    abs,
    namespace,
    repeat,
    stop_gradient,
    with_usual_promotion,
)
from phjax.bounded._interval import INTERVAL, NUMBER, CutLaw, OnInterval, Span, span_of, special
from phjax.linalg._floats import Scaled, Values, horner
from phjax.linalg._gamma import gauss_legendre
from phjax.models._lowering import Remainders, model_of
from phjax.models._parameters import BOUND, Parameter
from phjax.models._rules import Rule, finite

# This many scales further out, the density has fallen by more than any float resolves.
_FAR = 40.0
_ASYMPTOTIC_FROM = 12.0
_ASYMPTOTIC_SERIES = np.cumprod([1.0, *range(-1, -32, -2)]).tolist()


def _mills(t: Array) -> Array:
    """sf / pdf of the standard normal law."""
    # JAX 0.10.0 has no erfcx. The asymptotic series takes over before erfc underflows.
    xp, far = namespace(t), t > _ASYMPTOTIC_FROM
    scaled = xp.where(far, 0, t) * 0.5**0.5
    near = xp.exp(scaled**2) * special(t).erfc(scaled) * float(np.sqrt(np.pi / 2))
    inverse = 1 / xp.where(far, t, _ASYMPTOTIC_FROM)
    series = _ASYMPTOTIC_SERIES[: 6 if t.dtype == np.float32 else None]
    return xp.where(far, inverse * horner(series, inverse**2), near)


def _beyond(t: Array, length: Array) -> Array:
    """sf(t + length) / pdf(t), for t >= 0."""
    return namespace(t, length).exp(-length * (t + length / 2)) * _mills(t + length)


def _integral(power: int, t: Array, length: Array) -> Array:
    """The integral of s**power pdf(t + s) / pdf(t) from 0 to `length`, by Gauss-Legendre."""
    xp = namespace(t, length)
    # Past a fall of exp(-depth), the rest is below a rounding.
    count, depth = (12, 20.0) if length.dtype == np.float32 else (24, 40.0)
    length = xp.minimum(length, 2 * depth / (abs(t) + xp.hypot(t, (2 * depth) ** 0.5)))
    nodes, weights = xp.asarray(gauss_legendre(count), length.dtype)

    def add_node(i: Array, total: Array) -> Array:
        s = length * nodes[i]
        return total + weights[i] * s**power * xp.exp(-s * (t + s / 2))

    return length * repeat(count, add_node, xp.zeros_like(length))


# Its derivatives are written out, which keeps them accurate and quick to compile.
_traced_integral = jax.custom_jvp(_integral, nondiff_argnums=(0,))


@_traced_integral.defjvp
@with_usual_promotion
def _integral_jvp(power: int, primals: Any, tangents: Any) -> tuple[Array, Array]:
    t, end = primals[0], jnp.minimum(primals[1], _FAR)
    by_t = -_traced_integral(power + 1, *primals)
    by_length = end**power * jnp.exp(-end * (t + end / 2))
    return _traced_integral(power, *primals), by_t * tangents[0] + by_length * tangents[1]


def _stretch(t: Array, length: Array) -> Array:
    """The mass from t to t + length over pdf(t). t >= 0, unless the length is zero."""
    return (_integral if namespace(t, length) is np else _traced_integral)(0, t, length)


def _peak(loc: Array, left: Array, right: Array) -> Array:
    # Unlike `clip`, this has one consistent gradient where loc is an end.
    where = namespace(loc, left, right).where
    return where(loc < left, left, where(loc > right, right, loc))


def _halves(loc: Array, scale: Array, left: Array, right: Array) -> Array:
    """The masses on each side of the peak within [left, right], over the density there."""
    peak = _peak(loc, left, right)
    t = (peak - loc) / scale
    stack = namespace(t).stack
    lengths = namespace(t).minimum(stack([peak - left, right - peak]), _FAR * scale)
    return _stretch(stack([-t, t]), lengths / scale)


class CutNormal(CutLaw):
    loc: Array
    scale: Array
    sides: Array  # the halves of the whole interval

    def fall(self, x: Array) -> Array:
        """The logarithm of the density at x over the highest one."""
        mode = _peak(self.loc, *self.support())
        return (mode - x) / self.scale * (((x - self.loc) + (mode - self.loc)) / (2 * self.scale))

    def mass(self, left: Array, right: Array) -> Scaled:
        share = _halves(self.loc, self.scale, left, right).sum(0) / self.sides.sum()
        return Scaled(share, self.fall(_peak(self.loc, left, right)))

    def density(self, x: Array) -> Scaled:
        total = self.sides.sum() * self.scale
        return Scaled(namespace(x).ones_like(x) / total, self.fall(x))

    @np.errstate(all="ignore")
    def values(self, x: Array) -> Values:
        xp = namespace(self, x)
        # Callers put the start in place of points that they do not use, and it may be infinite.
        far = stop_gradient(_peak(self.loc, *self.support()) - 1e3 * self.scale)
        x = xp.where(x == -np.inf, far, x)
        cuts = xp.stack(xp.broadcast_arrays(self.span.start, x, self.span.end))
        tails = self.mass(cuts[:2], cuts[1:])
        return Values(self.density(x), *map(Scaled, tails.mantissa, xp.asarray(tails.log_scale)))

    def within(self, low: Array, high: Array) -> "CutNormal":
        return _cut_normal(self.span.within(low, high), self.loc, self.scale)

    def _invert(self, lower: Array, upper: Array) -> Array:
        xp = namespace(self, lower)
        mode = _peak(self.loc, *self.support())
        t = abs(mode - self.loc) / self.scale
        left, right = self.sides
        total, from_below = left + right, lower < upper
        leftwards = xp.where(from_below, lower * total < left, upper * total > right)
        lengths = xp.minimum(
            xp.stack([mode - self.span.start, self.span.end - mode]) / self.scale, _FAR
        )
        cut = _beyond(t, lengths)
        outer = xp.where(leftwards, lower * total + cut[0], upper * total + cut[1])
        distance = _distance(t, xp.maximum(xp.log(_mills(t) / outer), 0))
        x = mode + self.scale * xp.where(leftwards, -distance, distance)
        x = xp.clip(x, self.span.start, self.span.end)

        # That is right to a few roundings of the scale. One Newton step on the exact tail adds
        # the digits that a narrow interval or a point near an end needs.
        ends = xp.where(from_below, self.span.start, x), xp.where(from_below, x, self.span.end)
        pdf = self.density(x)
        reach = Scaled(xp.minimum(lower, upper)).over(pdf)
        step = self.mass(*ends).over(pdf) - reach
        rounding = float(np.finfo(x.dtype).eps) * self.scale * (distance + 1 / (1 + t))
        step = xp.where(xp.isnan(step), 0, xp.clip(step, -64 * rounding, 64 * rounding))
        # Within a rounding of an end, the step would cancel x. There the density is flat.
        at_end = xp.where(from_below, self.span.start + reach, self.span.end - reach)
        return xp.where(reach < rounding, at_end, xp.where(from_below, x - step, x + step))


def _cut_normal(span: Span, loc: Array, scale: Array) -> CutNormal:
    return CutNormal(span, loc, scale, _halves(loc, scale, span.start, span.end))


def _distance(t: Array, drop: Array) -> Array:
    """The d with log sf(t) - log sf(t + d) = drop, by Newton steps on that near-parabola."""
    xp, first = namespace(t, drop), _mills(t)

    def refine(_: Array, d: Array) -> Array:
        ratio = _mills(t + d)
        return d - (d * (t + d / 2) - xp.log(ratio / first) - drop) * ratio

    guess = 2 * drop * first / (1 + xp.sqrt(1 + 1.7 * drop * first**2))
    return repeat(3 if drop.dtype == np.float32 else 4, refine, guess)


def _scale_rules(name: str, scale: Array) -> Iterator[Rule]:
    yield from finite(name, scale)
    yield Rule(scale > 0, scale, "scale is {value}; it must be positive")


class Normal(OnInterval):
    """A normal law that is cut to an interval, which may lie far in its tail.

    Args:
        low: The lower bound, or `-inf` for none.
        high: The upper bound, or `inf` for none.
        loc: The mean before the cut, so `mean()` differs from it. It may lie outside the interval.
        scale: The standard deviation before the cut.
        offset: A number added to every draw. The other arguments describe the draw before that.

    Raises:
        ValueError: If `low` is not below `high`, or `scale` is not positive.

    Example:
        >>> import numpy as np, phjax
        >>> round(float(phjax.bounded.Normal(0, np.inf, loc=0, scale=1).mean()), 3)
        0.798
    """

    _PARAMETERS: ClassVar = INTERVAL | {
        "low": BOUND,
        "high": BOUND,
        "loc": NUMBER,
        "scale": Parameter(0, _scale_rules),
    }
    loc: Array
    scale: Array

    def __init__(
        self,
        low: ArrayInput,
        high: ArrayInput,
        loc: ArrayInput,
        scale: ArrayInput,
        *,
        offset: ArrayInput = 0.0,
    ) -> None:
        self._build(low=low, high=high, loc=loc, scale=scale, offset=offset)

    def _span(self, remainders: Remainders) -> Span:
        xp = namespace(self)
        given = stop_gradient(xp.stack([self.low, self.high]))
        endless = xp.isinf(given)
        exact = {name: xp.where(endless, given, remainders[name]) for name in ("ends", "inner")}
        width = xp.where(endless.any(), given[1] - given[0], remainders["width"])
        return span_of(exact | {"width": width})

    def _rules(self, remainders: Remainders) -> Iterator[Rule]:
        width = self._span(remainders).width
        yield Rule(
            width > 0, width, "high - low is {value}; it must be positive. Are the two swapped?"
        )

    def _form(self, remainders: Remainders) -> CutNormal:
        return _cut_normal(self._span(remainders), self.loc + self.offset, self.scale)


model_of.register(CutNormal, lambda law: Normal(law.span.start, law.span.end, law.loc, law.scale))
