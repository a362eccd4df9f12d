"""A law given that it falls in an interval."""

from collections.abc import Iterator
from typing import Any, ClassVar

import numpy as np

from phjax._arrays import Array, ArrayInput, namespace
from phjax._errors import Refusal
from phjax.models._batch import common_axes
from phjax.models._discrete import DiscretePhaseType
from phjax.models._distribution import Distribution
from phjax.models._lowering import Remainders
from phjax.models._parameters import BOUND
from phjax.models._rules import Rule
from phjax.models._truncated_forms import TruncatedLaw, truncated


class Truncated(Distribution):
    """The law of X given `low` < X <= `high`.

    Nothing is drawn and rejected, so the condition may have a probability of 1e-100. With
    `law.sf(low)` as their weight, draws beyond `low` estimate a rare event; below 1e-38 float32
    holds only `law.logsf(low)`. Draws and functions have gradients in the bounds and in the
    parameters of `law`.

    Args:
        law: Any distribution but a `DiscretePhaseType`. A batch gives a batch.
        low: A number, or None for no lower bound. A bound of zero removes an atom at zero. For
            arrays of bounds use `Truncated.batch`.
        high: A number, or None for no upper bound.

    Attributes:
        law: The law before any cut, also where a `Truncated` was cut again.
        low: The lower bound; minus infinity if there is none.
        high: The upper bound; infinity if there is none.

    Raises:
        ValueError: If `low` is not below `high`, or the interval has no probability or is too
            thin a slice of the law's tail for float64.

    Example:
        >>> import phjax
        >>> life = phjax.HyperErlang([1], [2], [1])
        >>> old = phjax.Truncated(life, low=249)
        >>> round(float(old.mean()), 3), round(float(old.sf(250)), 4)
        (250.004, 0.3694)
    """

    _PARTS = ("law",)
    _PARAMETERS: ClassVar = {"low": BOUND, "high": BOUND}
    law: Distribution
    low: Array
    high: Array

    def __init__(
        self, law: Distribution, low: ArrayInput | None = None, high: ArrayInput | None = None
    ) -> None:
        if not isinstance(law, Distribution) or isinstance(law, DiscretePhaseType):
            raise Refusal(
                f"law must be a continuous distribution of phjax; got {type(law).__name__}"
            )
        low = self._array("low", -np.inf if low is None else low, 0, time=True)
        high = self._array("high", np.inf if high is None else high, 0, time=True)
        if isinstance(law, Truncated):
            common_axes({"law": law.batch_shape, "low": low.shape, "high": high.shape})
            xp = namespace(low, high, law.low, law.high)
            low, high, law = xp.maximum(low, law.low), xp.minimum(high, law.high), law.law
            # The inner bounds may be those of a batch.
            vars(self).update(vars(Truncated.batch(law, low, high)))
        else:
            self._build(law=law, low=low, high=high)

    def _rules(self, remainders: Remainders) -> Iterator[Rule]:
        message = "low is {value}; it must be below high. Are the two swapped?"
        yield Rule(self.low < self.high, self.low, message)

    def _form(self, remainders: Any) -> TruncatedLaw:
        return truncated(remainders["law"], self.low, self.high)
