"""What the continuous families share: their interval, and moments from their quantiles."""

from collections.abc import Iterator
from typing import Any, ClassVar, NamedTuple

import numpy as np
from jax.scipy import special as jax_special
from scipy import special as host_special

from phjax._arrays import Array, ArrayInput, Points, Scalar, namespace, stop_gradient
from phjax.linalg._floats import rounded_inwards
from phjax.models import Distribution
from phjax.models._form import Law
from phjax.models._implicit import as_quantile
from phjax.models._integrals import area_above, quantile_edges
from phjax.models._lowering import Remainders
from phjax.models._parameters import Parameter, Remainder, difference
from phjax.models._rules import Rule, finite

NUMBER = Parameter(0, finite, time=True)
INTERVAL = {"low": NUMBER, "high": NUMBER, "offset": NUMBER}
WITH_MEAN = INTERVAL | {"given_mean": Parameter(0, lambda _, value: finite("mean", value))}
# The trapezoid rule in logit(cdf) converges geometrically; this step leaves about 1e-17.
_LOGIT_STEP = 0.25


def special(*arrays: Array) -> Any:
    return host_special if namespace(arrays) is np else jax_special


class Span(NamedTuple):
    """The interval, with the offset added."""

    start: Array
    end: Array
    width: Array
    inner: Array  # the first and the last float32 within it

    def shares(self, x: Array) -> tuple[Array, Array]:
        """How far x lies from the start and from the end, in widths."""
        return (x - self.start) / self.width, (self.end - x) / self.width

    def at(self, share: Array, rest: Array) -> Array:
        """The reverse of `shares`, measured from the nearer end."""
        where = namespace(self, share).where
        return where(share < rest, self.start + self.width * share, self.end - self.width * rest)

    def within(self, low: Array, high: Array) -> "Span":
        where = namespace(self, low).where
        start, end = (
            where(low > self.start, low, self.start),
            where(high < self.end, high, self.end),
        )
        ends = stop_gradient(namespace(start).stack([start, end]))
        inner = rounded_inwards(ends, np.dtype(np.float32)).astype(ends.dtype)
        return Span(start, end, end - start, inner)

    def clip(self, x: Array) -> Array:
        ends = self.inner if x.dtype == np.float32 else (self.start, self.end)
        return namespace(self, x).clip(x, ends[0], ends[1])


class CutLaw(Law):
    """The form of a family, with its natural parameters solved for."""

    span: Span

    def support(self) -> tuple[Array, Array]:
        return self.span.start, self.span.end

    def _invert(self, lower: Points, upper: Points) -> Points:
        """`quantile`, which rounding may have left just outside."""
        raise NotImplementedError

    @np.errstate(all="ignore")
    def quantile(self, lower: Points, upper: Points) -> Points:
        return self.span.clip(self._invert(lower, upper))

    def atom_position(self, x: Array) -> Array:
        # A draw that rounds onto an end where the density is zero or infinite moves with that end.
        start, end = self.support()
        return namespace(x).where(x - start < end - x, start, end)

    def quadrature(self) -> tuple[Array, Array]:
        """Points and weights for an expectation. Closed forms cancel, most of all in a far tail."""
        dtype, xp = self.span.width.dtype, namespace(self.span.width)
        steps = int(-0.9 * np.log(np.finfo(dtype).tiny) / _LOGIT_STEP)
        lower = host_special.expit(np.arange(-steps, steps + 1) * _LOGIT_STEP)
        lower, upper = xp.asarray(lower, dtype), xp.asarray(lower[::-1], dtype)
        if xp is np:
            return self.quantile(lower, upper), lower * upper * _LOGIT_STEP
        x = as_quantile(self, stop_gradient(self).quantile(lower, upper), lower)
        return x, lower * upper * _LOGIT_STEP

    def moment(self, k: int) -> Array:
        return self.moment_about(0.0, k)

    def moment_about(self, centre: Scalar, k: int) -> Array:
        x, weights = self.quadrature()
        return (weights * (x - centre) ** k).sum()

    def stop_loss(self, d: Points) -> Points:
        return area_above(self, quantile_edges(self, self.span.width), d)

    def variance(self) -> Array:
        x, weights = self.quadrature()
        return (weights * (x - (weights * x).sum()) ** 2).sum()


class KnownMean(CutLaw):
    mean: Array

    def moment(self, k: int) -> Array:
        return self.mean if k == 1 else super().moment(k)


def span_of(remainders: Remainders) -> Span:
    start, end = remainders["ends"]
    return Span(start, end, remainders["width"], remainders["inner"])


def mean_shares(remainders: Remainders) -> tuple[Array, Array]:
    """How far the mean lies from low and from high, in widths."""
    return remainders["below"] / remainders["width"], remainders["above"] / remainders["width"]


class OnInterval(Distribution):
    """A law with a density on [low + offset, high + offset]."""

    _PARAMETERS: ClassVar = INTERVAL
    low: Array
    high: Array
    offset: Array

    def _remainders(self) -> dict[str, Remainder]:
        xp = namespace(self.low, self.high, self.offset)
        # An infinite end has no digits to keep; `Normal` puts it back.
        low, high = (xp.where(xp.isinf(end), 0, end) for end in (self.low, self.high))
        ends = xp.stack([xp.stack([end, self.offset]) for end in (low, high)])
        # Rounded to float32 an end may fall outside, so each is also kept rounded inwards.
        inwards = xp.zeros_like(ends[:, 0])
        if xp is np or ends.dtype == np.float64:
            with np.errstate(all="ignore"):
                exact = stop_gradient(ends).sum(-1)
                inner = rounded_inwards(exact, np.dtype(np.float32))
                inwards = xp.where(xp.isfinite(inner), inner - exact, 0)
        inner_terms = xp.column_stack([ends, inwards])
        width = difference(high, low, 0.5)
        return {"ends": Remainder(ends, 1.0), "width": width, "inner": Remainder(inner_terms, 2.0)}

    def _rules(self, remainders: Remainders) -> Iterator[Rule]:
        width = remainders["width"]
        message = "high - low is {value}; it must be positive and finite. Are the two swapped?"
        yield Rule((width > 0) & (width < np.inf), width, message)


class WithMean(OnInterval):
    """A family whose natural parameter is solved for, so that the cut law has the given mean.

    The argument `mean` is kept as `given_mean`, since `mean()` is a method.
    """

    _PARAMETERS: ClassVar = WITH_MEAN
    given_mean: Array

    def __init__(
        self, low: ArrayInput, high: ArrayInput, mean: ArrayInput, *, offset: ArrayInput = 0.0
    ) -> None:
        self._build(
            low=low, high=high, given_mean=self._array("mean", mean, 0, time=True), offset=offset
        )

    def _arguments(self) -> dict[str, Any]:
        return {"low": self.low, "high": self.high, "mean": self.given_mean, "offset": self.offset}

    def _remainders(self) -> dict[str, Remainder]:
        below, above = (self.given_mean, self.low), (self.high, self.given_mean)
        gaps = {"below": difference(*below, 0.5), "above": difference(*above, 0.5)}
        return super()._remainders() | gaps

    def _rules(self, remainders: Remainders) -> Iterator[Rule]:
        yield from super()._rules(remainders)
        below, above = mean_shares(remainders)
        yield Rule(
            (below > 0) & (above > 0),
            self.given_mean,
            "mean is {value}; it must lie strictly between low and high",
            lambda: f", here {self.low:.9g} and {self.high:.9g}. Give it without the offset",
        )


def log_share(share: Array, rest: Array) -> Array:
    """log(share), given also rest = 1 - share. Finite, and meaningless, at a share of zero."""
    xp = namespace(share, rest)
    share = xp.where(touches(share), stop_gradient(share), share)
    near_one = xp.log1p(-xp.where(share > 0.5, rest, 0))
    return xp.where(share > 0.5, near_one, xp.log(xp.where(share > 0, share, 1e-30)))


def touches(share: Array) -> Array:
    """Whether a point is so near an end that the slope of its logarithm would overflow."""
    return share < float(np.finfo(share.dtype).tiny) ** 0.75


def power_at_zero(power: Array) -> Array:
    """0**power."""
    return namespace(power).where(power > 0, 0, namespace(power).where(power < 0, np.inf, 1))
