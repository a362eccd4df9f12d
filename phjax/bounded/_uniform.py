"""The uniform law."""

from typing import NamedTuple

from phjax.arrays import Array, namespace
from phjax.bounded._interval import OnInterval, Span
from phjax.linalg.floats import Scaled, Values


class _Flat(NamedTuple):
    def values(self, span: Span, x: Array) -> Values:
        return Values(Scaled(namespace(x).ones_like(x) / span.width), *map(Scaled, span.shares(x)))

    def quantile(self, span: Span, lower: Array, upper: Array) -> Array:
        return span.at(lower, upper)


class Uniform(OnInterval):
    """The uniform law on [low, high], plus `offset`."""

    def __init__(self, low: Array, high: Array, *, offset: Array = 0.0) -> None:
        self._build(low=low, high=high, offset=offset)

    def _solve(self) -> _Flat:
        return _Flat()

    def _moment(self, k: int) -> Array:
        return sum(self._support()) / 2 if k == 1 else super()._moment(k)

    def _variance(self) -> Array:
        return self._span().width ** 2 / 12

    def _no_table(self) -> str:
        return "its inverse cdf is a straight line"
