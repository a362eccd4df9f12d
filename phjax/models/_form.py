"""Forms: the validated numbers that formulas run on.

A form holds NumPy float64 arrays on the host, or JAX arrays on a device. Its methods serve both.
"""

import dataclasses
import math
from collections.abc import Iterator
from typing import ClassVar, dataclass_transform

import jax
import numpy as np
from jax.tree_util import Partial

from phjax._arrays import Array, Mask, Points, Scalar, namespace
from phjax._cache import cached
from phjax.linalg._floats import Values, log_tail, rounded_inwards
from phjax.models._rules import Rule

# The metadata of a field that is no array, and that a compiled program depends on.
STATIC = {"static": True}


@dataclass_transform(frozen_default=True, eq_default=False, field_specifiers=(dataclasses.field,))
class _Record:
    """Each subclass is a frozen dataclass and a pytree."""

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True, eq=False)(cls))


class Form(_Record):
    # On the host: whether the numbers came as float32, which rules must allow for.
    from_float32: bool = dataclasses.field(default=False, kw_only=True, metadata=STATIC)
    # About how many matrices of its size one law of a batch needs at once: a ladder has 96.
    matrices_held: ClassVar[int] = 128

    def rules(self) -> Iterator[Rule]:
        """What must hold beyond the model's own rules."""
        return iter(())


class Law(Form):
    """A law on the real line. A subclass gives `values`, `quantile` and `moment` at least."""

    def support(self) -> tuple[Scalar, Scalar]:
        return 0.0, np.inf

    def limits(self, dtype: np.dtype) -> Array:
        """The least and the greatest number of `dtype` that may be drawn."""
        return rounded_inwards(namespace(self).array(self.support()), dtype)

    def ends(self) -> tuple[Array, Array]:
        """`support`, as arrays."""
        return tuple(end * self.total_probability() for end in self.support())  # type: ignore[return-value]

    def values(self, x: Points) -> Values:
        """The pdf, cdf and sf at finite x within the support. Differentiable."""
        raise NotImplementedError

    def quantile(self, lower: Points, upper: Points) -> Points:
        """The x with cdf `lower` and sf `upper`, both positive. Never differentiated.

        The two sum to 1, and the smaller is the accurate one.
        """
        raise NotImplementedError

    def moment(self, k: int) -> Array:
        """E[X**k], for k >= 1."""
        raise NotImplementedError

    def total_probability(self) -> Array:
        return namespace(self).ones(())

    def variance(self) -> Array:
        return self.moment(2) - self.moment(1) ** 2

    def deviation(self) -> Array:
        return self.variance() ** 0.5

    def moment_about(self, centre: Scalar, k: int) -> Array:
        """E[(X - centre)**k]. The raw moments cancel here, if the law is narrow for its mean."""
        terms = (math.comb(k, j) * self.moment(j) * (-centre) ** (k - j) for j in range(1, k + 1))
        return sum(terms, (-centre) ** k)  # type: ignore[return-value]

    def standardised_moment(self, k: int) -> Array:
        """The skewness for k = 3, and for k = 4 the kurtosis less that of a normal law."""
        return self.moment_about(self.moment(1), k) / self.deviation() ** k - 3 * (k == 4)

    def stop_loss(self, d: Points) -> Points:
        """E[max(X - d, 0)] at finite d within the support. Differentiable."""
        raise NotImplementedError

    def within(self, low: Array, high: Array) -> "Law | None":
        """This law given low < X <= high, if that is of the same family."""
        return None

    @np.errstate(all="ignore")
    def log_values(self, x: Points) -> tuple[Points, Points, Points]:
        """logpdf, logcdf and logsf."""
        pdf, cdf, sf = self.values(x)
        return pdf.log(), log_tail(cdf, sf), log_tail(sf, cdf)

    def inverse(self, for_few: bool = False) -> Partial:
        """`quantile` for flat arrays, with as much done beforehand as the points will repay."""
        return Partial(type(self).quantile, self)

    def on_atom(self, x: Points) -> Mask:
        """Which quantiles move with `atom_position` rather than with the cdf."""
        return namespace(x).zeros(x.shape, bool)

    def atom_position(self, x: Points) -> Points:
        """Where x is on an atom or at an end, that point as a function of the fields."""
        return namespace(x).zeros_like(x)

    def why_no_table(self) -> str | None:
        """Why a fitted inverse cdf does not suit this law, if it does not."""
        return None

    def cancellation(self) -> float:
        """The size of the signed terms that cancel in the cdf near zero. Host only."""
        return 0.0

    def inversion_rules(self, dtype: np.dtype) -> Iterator[Rule]:
        """Whether `inverse` holds this law well enough in `dtype` to draw from it."""
        return iter(())

    def evaluation_rules(self, dtype: np.dtype) -> Iterator[Rule]:
        """Whether `values` and `quantile` keep their digits in `dtype`."""
        return iter(())

    @cached
    def fits(self, dtype: np.dtype) -> bool:
        """Whether the evaluation rules hold. Host only."""
        return all(rule.ok for rule in self.evaluation_rules(dtype))
