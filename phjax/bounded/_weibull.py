"""The Weibull law cut to an interval, and the exponential law as its shape 1."""

from collections.abc import Callable, Iterator
from typing import Any, ClassVar

import jax
import numpy as np
from jax import lax
from scipy import optimize
from scipy.special import zeta

from phjax._arrays import Array, ArrayInput, namespace, repeat
from phjax.bounded._interval import (
    WITH_MEAN,
    KnownMean,
    WithMean,
    log_share,
    mean_shares,
    power_at_zero,
    span_of,
    special,
    touches,
)
from phjax.bounded._series import series_terms
from phjax.linalg._floats import Scaled, Values, horner
from phjax.models._lowering import Remainders, model_of, summarise
from phjax.models._parameters import Parameter
from phjax.models._rules import Rule, finite

_LEAST_SHAPE = 0.01
# ((high - low) / scale)**shape in the report's example, which the default shape keeps.
_LOG_REPORT_RATE = float(np.log(1000))
# The series of log gamma(1 + b), for a b that 1 + b would round away.
_LOG_GAMMA_NEAR_ONE = [0, -np.euler_gamma, *((-1) ** n * float(zeta(n)) / n for n in range(2, 6))]


def _capped_exp(log: Array) -> Array:
    xp = namespace(log)
    return xp.exp(xp.minimum(log, float(np.log(np.finfo(log.dtype).max)) - 8))


class CutWeibull(KnownMean):
    """The cdf (1 - exp(-rate z**shape)) / (1 - exp(-rate)) at a share z of the interval."""

    shape: Array
    log_rate: Array

    @np.errstate(all="ignore")
    def values(self, x: Array) -> Values:
        xp, a = namespace(self, x), self.shape
        z, rest = self.span.shares(x)
        log_z, inside = log_share(z, rest), z > 0
        rate, log_hazard = _capped_exp(self.log_rate), self.log_rate + a * log_z
        hazard = xp.where(inside, _capped_exp(log_hazard), 0)
        total = -xp.expm1(-rate)
        # Far below rounding, 1 - exp(-hazard) is the hazard, whose logarithm outlasts underflow.
        faint = log_hazard < -40
        cdf = xp.where(faint, inside, -xp.expm1(-hazard)) / total
        sf = xp.where(inside, -xp.expm1(rate * xp.expm1(a * log_z)) / total, 1)
        log_pdf = (
            self.log_rate + (a - 1) * log_z - hazard + xp.log(a / total) - xp.log(self.span.width)
        )
        return Values(
            Scaled(xp.where(inside, 1, power_at_zero(a - 1)).astype(x.dtype), log_pdf),
            Scaled(cdf, xp.where(faint, log_hazard, 0)),
            Scaled(sf, -hazard),
        )

    def on_atom(self, x: Array) -> Array:
        return touches(self.span.shares(x)[0])

    def shape_and_scale(self) -> tuple[Array, Array]:
        return self.shape, self.span.width * namespace(self).exp(-self.log_rate / self.shape)

    def hazard_at(self, lower: Array, upper: Array) -> tuple[Array, Array]:
        """Whether z**shape > 1/2 at a quantile, and rate z**shape from the nearer of its ends."""
        xp, rate = namespace(self, lower), _capped_exp(self.log_rate)
        total, from_end = -xp.expm1(-rate), upper * xp.expm1(rate)
        late = from_end < xp.expm1(rate / 2)
        near = abs(xp.log1p(xp.where(late, from_end, -lower * total)))
        far = -xp.log(xp.exp(-rate) + upper * total)
        return late, xp.where(late | (lower * total < 0.5), near, far)

    def _invert(self, lower: Array, upper: Array) -> Array:
        xp = namespace(self, lower)
        late, hazard = self.hazard_at(lower, upper)
        from_end = xp.log1p(-hazard * xp.exp(-self.log_rate))
        log_z = xp.where(late, from_end, xp.log(hazard) - self.log_rate) / self.shape
        return self.span.at(xp.exp(log_z), -xp.expm1(log_z))


class CutExponential(CutWeibull):
    def _invert(self, lower: Array, upper: Array) -> Array:
        xp = namespace(self, lower)
        late, hazard = self.hazard_at(lower, upper)
        distance = self.span.width * xp.exp(-self.log_rate) * hazard
        return xp.where(late, self.span.end - distance, self.span.start + distance)


def _root(falling: Callable[[Array], Array], low: Array, high: Array) -> Array:
    """Where a decreasing function of one number crosses zero, with the gradient of that root."""
    xp = namespace(low, high)
    if xp is np:
        if falling(low) <= 0:  # only by rounding, for a mean at the edge of its range
            return low
        return np.array(optimize.brentq(lambda x: falling(np.array(x)), low, high, xtol=1e-17))

    def bisect(function: Callable[[Array], Array], _: Array) -> Array:
        def halve(_: Any, ends: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = (ends[0] + ends[1]) / 2
            rises = function(middle) > 0
            return xp.where(rises, middle, ends[0]), xp.where(rises, ends[1], middle)

        return repeat(np.finfo(low.dtype).nmant + 16, halve, lax.stop_gradient((low, high)))[0]

    return lax.custom_root(falling, low, bisect, lambda slope, y: y / slope(xp.ones_like(y)))


def _log_cut_mean(shape: Array, log_rate: Array) -> Array:
    """log E[z], from the incomplete gamma function of order 1 + 1 / shape."""
    xp, functions = namespace(shape, log_rate), special(shape, log_rate)
    order, rate = 1 + 1 / shape, xp.exp(xp.minimum(log_rate, 7))
    small = rate < order
    near, far = xp.where(small, rate, order), xp.where(small, order, rate)
    by_series = xp.log(series_terms(order, near).sum() / order * near / xp.expm1(near))
    by_library = xp.log(functions.gammainc(order, far) / -xp.expm1(-far))
    return xp.where(small, by_series, by_library + functions.gammaln(order) - log_rate / shape)


def _log_rate_for(shape: Array, log_mean: Array) -> Array:
    uncut = shape * (special(shape).gammaln(1 + 1 / shape) - log_mean)
    least = namespace(uncut).full_like(uncut, -39)
    return _root(lambda log_rate: _log_cut_mean(shape, log_rate) - log_mean, least, uncut + 1)


class Exponential(WithMean):
    """An exponential law that falls from `low` and is cut off at `high`, with a given mean.

    Args:
        low: The lower bound, a finite number.
        high: The upper bound, a finite number.
        mean: The mean after the cut, in the lower half of the interval. It decides the `rate`.
        offset: A number added to every draw. The other arguments describe the draw before that.

    Raises:
        ValueError: If the bounds make no finite interval, or the mean is out of reach.

    Example:
        >>> import phjax
        >>> round(float(phjax.bounded.Exponential(0, 10, mean=2).mean()), 3)
        2.0
    """

    @property
    def rate(self) -> jax.Array:
        """The rate that gives the mean. The density is proportional to exp(-rate x).

        Example:
            >>> import phjax
            >>> round(float(phjax.bounded.Exponential(0, 10, mean=2).rate), 2)
            0.48
        """
        return 1 / summarise(self, CutWeibull.shape_and_scale)[1]

    def _rules(self, remainders: Remainders) -> Iterator[Rule]:
        yield from super()._rules(remainders)
        below, above = mean_shares(remainders)
        yield Rule(
            below < above,
            self.given_mean,
            "mean is {value}; a falling density has its mean below the middle of the interval",
            lambda: f", here {(self.low + self.high) / 2:.9g}. Use Uniform, Gamma or Weibull",
        )

    def _form(self, remainders: Remainders) -> CutExponential:
        one = namespace(self.low).ones_like(self.low)
        log_rate = _log_rate_for(one, log_share(*mean_shares(remainders)))
        return CutExponential(span_of(remainders), self.given_mean + self.offset, one, log_rate)


def _shape_rules(_: str, shape: Array) -> Iterator[Rule]:
    yield from finite("shape", shape)
    yield Rule(
        shape >= _LEAST_SHAPE, shape, f"shape is {{value}}; it must be {_LEAST_SHAPE} or more"
    )


class Weibull(WithMean):
    """A Weibull law that starts at `low` and is cut off at `high`, with a given mean.

    Args:
        low: The lower bound, a finite number.
        high: The upper bound, a finite number.
        mean: The mean after the cut. It decides the `scale`.
        shape: At least 0.01. With it, the mean must lie less than shape / (1 + shape) of the way
            from `low` to `high`. By default the shape follows the mean so that `((high - low) /
            scale)**shape` is 1000, which reaches any mean inside the interval.
        offset: A number added to every draw. The other arguments describe the draw before that.

    Raises:
        ValueError: If the bounds make no finite interval, the shape is too small, or the mean is
            out of reach.

    Example:
        >>> import phjax
        >>> round(float(phjax.bounded.Weibull(0, 10, mean=7).mean()), 3)
        7.0
    """

    _PARAMETERS: ClassVar = WITH_MEAN | {"_shape": Parameter(0, _shape_rules)}
    _STATIC = ("_shape_is_given",)
    _shape: Array
    _shape_is_given: bool

    def __init__(
        self,
        low: ArrayInput,
        high: ArrayInput,
        mean: ArrayInput,
        shape: ArrayInput | None = None,
        *,
        offset: ArrayInput = 0.0,
    ) -> None:
        self._build(
            low=low,
            high=high,
            given_mean=self._array("mean", mean, 0, time=True),
            offset=offset,
            _shape=self._array("shape", 1.0 if shape is None else shape, 0),
            _shape_is_given=shape is not None,
        )

    @property
    def shape(self) -> jax.Array:
        """The shape of the Weibull law, as given or as found from the mean.

        Example:
            >>> import phjax
            >>> round(float(phjax.bounded.Weibull(0, 10, mean=7).shape), 1)
            20.9
        """
        return summarise(self, CutWeibull.shape_and_scale)[0]

    @property
    def scale(self) -> jax.Array:
        """The scale that gives the mean, in the unit of the bounds.

        Example:
            >>> import phjax
            >>> round(float(phjax.bounded.Weibull(0, 10, mean=7).scale), 1)
            7.2
        """
        return summarise(self, CutWeibull.shape_and_scale)[1]

    def _arguments(self) -> dict[str, Any]:
        return super()._arguments() | ({"shape": self._shape} if self._shape_is_given else {})

    def _rules(self, remainders: Remainders) -> Iterator[Rule]:
        yield from super()._rules(remainders)
        if self._shape_is_given:
            below, above = mean_shares(remainders)
            yield Rule(
                below < above * self._shape,
                self.given_mean,
                "mean is {value}, which this shape cannot reach; raise shape or leave it out",
                lambda: f". The mean needs a shape above {below / above:.9g}",
            )

    def _form(self, remainders: Remainders) -> CutWeibull:
        log_mean = log_share(*mean_shares(remainders))
        given = span_of(remainders), self.given_mean + self.offset
        if self._shape_is_given:
            return CutWeibull(*given, self._shape, _log_rate_for(self._shape, log_mean))
        xp = namespace(log_mean)

        def excess(log_power: Array) -> Array:
            # The cut takes only exp(-1000), so the uncut mean serves.
            power = xp.exp(log_power)
            log_gamma = special(power).gammaln(1 + power)
            log_gamma = xp.where(power < 1e-3, horner(_LOG_GAMMA_NEAR_ONE, power), log_gamma)
            return log_gamma - power * _LOG_REPORT_RATE - log_mean

        shape = xp.exp(-_root(excess, xp.full_like(log_mean, -60), xp.full_like(log_mean, 6)))
        return CutWeibull(*given, shape, xp.full_like(shape, _LOG_REPORT_RATE))


model_of.register(CutExponential, lambda law: Exponential(law.span.start, law.span.end, law.mean))
model_of.register(
    CutWeibull, lambda law: Weibull(law.span.start, law.span.end, law.mean, law.shape)
)
