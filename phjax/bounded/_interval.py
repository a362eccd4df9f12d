"""What the continuous families share: their interval, and moments from their quantiles."""

from collections.abc import Iterator
from typing import Any, ClassVar, NamedTuple, Protocol

import numpy as np
from jax.scipy import special as jax_special
from jax.tree_util import Partial
from scipy import special as host_special

from phjax.arrays import Array, constant, namespace
from phjax.linalg.floats import Values, rounded_inwards
from phjax.models.base import Distribution
from phjax.models.implicit import as_quantile
from phjax.models.model import Parameter, Remainder, remembered
from phjax.models.rules import Rule, finite, real_array

NUMBER = Parameter(0, finite, time=True)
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

    def clip(self, x: Array) -> Array:
        ends = self.inner if x.dtype == np.float32 else (self.start, self.end)
        return namespace(self, x).clip(x, ends[0], ends[1])


class Law(Protocol):
    """A family with its natural parameters solved for; a pytree."""

    def values(self, span: Span, x: Array) -> Values: ...

    def quantile(self, span: Span, lower: Array, upper: Array) -> Array: ...


def _quantile(law: Law, span: Span, lower: Array, upper: Array) -> Array:
    with np.errstate(all="ignore"):
        return span.clip(law.quantile(span, lower, upper))


def difference(a: Array, b: Array) -> Remainder:
    return Remainder(namespace(a, b).stack([a, -b]), 0.5)


class OnInterval(Distribution):
    """A law with a density on [low + offset, high + offset]."""

    _PARAMETERS: ClassVar = {"low": NUMBER, "high": NUMBER, "offset": NUMBER}
    low: Array
    high: Array
    offset: Array

    def _solve(self) -> Law:
        raise NotImplementedError

    def _law(self) -> Any:
        with np.errstate(all="ignore"):
            return remembered(self, "law", self._solve)

    def _natural(self, name: str) -> Array:
        return getattr(self._law(), name)

    def _remainders(self) -> tuple[Remainder, ...]:
        xp = namespace(self.low, self.high, self.offset)
        ends = xp.stack([xp.stack([end, self.offset]) for end in (self.low, self.high)])
        # Rounded to float32 an end may fall outside, so each is also kept rounded inwards.
        inwards = xp.zeros_like(ends[:, 0])
        if xp is np:
            with np.errstate(all="ignore"):
                exact = ends.sum(-1)
                inner = rounded_inwards(exact, np.dtype(np.float32))
                inwards = np.where(np.isfinite(inner), inner - exact, 0)
        inner_terms = xp.column_stack([ends, inwards])
        return Remainder(ends, 1.0), difference(self.high, self.low), Remainder(inner_terms, 2.0)

    def _span(self) -> Span:
        ends, width, inner = self._rest[:3]
        return Span(ends[0], ends[1], width, inner)

    def _rules(self) -> Iterator[Rule]:
        width = self._span().width
        message = "high - low is {value}; it must be positive and finite. Are the two swapped?"
        yield Rule((width > 0) & (width < np.inf), width, message)

    def _support(self) -> tuple[Array, Array]:
        return self._span()[:2]

    def _values(self, x: Array) -> Values:
        with np.errstate(all="ignore"):
            return self._law().values(self._span(), x)

    def _quantile(self, lower: Array, upper: Array) -> Array:
        return self._inverse()(lower, upper)

    def _inverse(self) -> Partial:
        return Partial(_quantile, self._law(), self._span())

    def _atom_position(self, x: Array) -> Array:
        # A draw that rounds onto an end where the density is zero or infinite moves with that end.
        start, end = self._support()
        return namespace(x).where(x - start < end - x, start, end)

    def _quadrature(self) -> tuple[Array, Array]:
        """Points and weights for an expectation. Closed forms cancel, most of all in a far tail."""
        dtype, xp = self.low.dtype, namespace(self.low)
        steps = int(-0.9 * np.log(np.finfo(dtype).tiny) / _LOGIT_STEP)
        lower = host_special.expit(np.arange(-steps, steps + 1) * _LOGIT_STEP)
        lower, upper = xp.asarray(lower, dtype), xp.asarray(lower[::-1], dtype)
        if xp is np:
            return self._quantile(lower, upper), lower * upper * _LOGIT_STEP
        x = as_quantile(self, constant(self)._quantile(lower, upper), lower)
        return x, lower * upper * _LOGIT_STEP

    def _moment(self, k: int) -> Array:
        x, weights = self._quadrature()
        return (weights * x**k).sum()

    def _variance(self) -> Array:
        x, weights = self._quadrature()
        return (weights * (x - (weights * x).sum()) ** 2).sum()


class WithMean(OnInterval):
    """A family whose natural parameter is solved for, so that the cut law has the given mean.

    The argument `mean` is kept as `given_mean`, since `mean()` is a method.
    """

    _PARAMETERS: ClassVar = {
        **OnInterval._PARAMETERS,
        "given_mean": Parameter(0, lambda _, value: finite("mean", value)),
    }
    given_mean: Array

    def __init__(self, low: Array, high: Array, mean: Array, *, offset: Array = 0.0) -> None:
        self._build(
            low=low, high=high, given_mean=real_array("mean", mean, 0, time=True), offset=offset
        )

    def _arguments(self) -> dict[str, Any]:
        return {"low": self.low, "high": self.high, "mean": self.given_mean, "offset": self.offset}

    def _remainders(self) -> tuple[Remainder, ...]:
        gaps = difference(self.given_mean, self.low), difference(self.high, self.given_mean)
        return *super()._remainders(), *gaps

    def _mean_shares(self) -> tuple[Array, Array]:
        """How far the mean lies from low and from high, in widths."""
        return self._rest[3] / self._span().width, self._rest[4] / self._span().width

    def _rules(self) -> Iterator[Rule]:
        yield from super()._rules()
        below, above = self._mean_shares()
        yield Rule(
            (below > 0) & (above > 0),
            self.given_mean,
            "mean is {value}; it must lie strictly between low and high",
            lambda: f", here {self.low:.9g} and {self.high:.9g}. Give it without the offset",
        )

    def _moment(self, k: int) -> Array:
        return self.given_mean + self.offset if k == 1 else super()._moment(k)


def log_share(share: Array, rest: Array) -> Array:
    """log(share), given also rest = 1 - share. Finite, and meaningless, at a share of zero."""
    xp = namespace(share, rest)
    share = xp.where(touches(share), constant(share), share)
    near_one = xp.log1p(-xp.where(share > 0.5, rest, 0))
    return xp.where(share > 0.5, near_one, xp.log(xp.where(share > 0, share, 1e-30)))


def touches(share: Array) -> Array:
    """Whether a point is so near an end that the slope of its logarithm would overflow."""
    return share < float(np.finfo(share.dtype).tiny) ** 0.75


def power_at_zero(power: Array) -> Array:
    """0**power."""
    return namespace(power).where(power > 0, 0, namespace(power).where(power < 0, np.inf, 1))
