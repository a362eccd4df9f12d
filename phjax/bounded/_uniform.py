"""The uniform law."""

from phjax._arrays import Array, ArrayInput, Points, namespace
from phjax.bounded._interval import CutLaw, OnInterval, span_of
from phjax.linalg._floats import Scaled, Values
from phjax.models._lowering import Remainders, model_of


class Flat(CutLaw):
    def values(self, x: Points) -> Values:
        pdf = namespace(x).ones_like(x) / self.span.width
        return Values(*map(Scaled, (pdf, *self.span.shares(x))))

    def _invert(self, lower: Points, upper: Points) -> Points:
        return self.span.at(lower, upper)

    def moment(self, k: int) -> Array:
        return (self.span.start + self.span.end) / 2 if k == 1 else super().moment(k)

    def variance(self) -> Array:
        return self.span.width**2 / 12

    def within(self, low: Array, high: Array) -> "Flat":
        return Flat(self.span.within(low, high))

    def why_no_table(self) -> str:
        return "its inverse cdf is a straight line"


class Uniform(OnInterval):
    """The uniform law on an interval.

    Args:
        low: The lower bound, a finite number.
        high: The upper bound, a finite number.
        offset: A number added to every draw. The other arguments describe the draw before that.

    Raises:
        ValueError: If a bound is not finite, or `low` is not below `high`.

    Example:
        >>> import phjax
        >>> float(phjax.bounded.Uniform(2, 7, offset=10).mean())
        14.5
    """

    def __init__(self, low: ArrayInput, high: ArrayInput, *, offset: ArrayInput = 0.0) -> None:
        self._build(low=low, high=high, offset=offset)

    def _form(self, remainders: Remainders) -> Flat:
        return Flat(span_of(remainders))


model_of.register(Flat, lambda law: Uniform(*law.support()))
