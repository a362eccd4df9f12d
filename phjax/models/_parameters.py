"""How a model declares its arguments, and the small differences between them."""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from phjax._arrays import (
    Array,
    Scalar,
    Vector,
    abs,
    compiled,
    namespace,
    stop_gradient,
    with_gradient_of,
)
from phjax.linalg._floats import accurate_sum, sum_and_size
from phjax.models._rounding import mend_chances, mend_probabilities
from phjax.models._rules import ArgumentRules, bound, chances, positive, probabilities

_compiled_once = cache(compiled(1))


class Parameter(NamedTuple):
    ndim: int
    rules: ArgumentRules
    mend: Callable[[Array, float], Array] | None = None  # removes rounding; see `rounding`
    time: bool = False  # whether it may be given as durations

    @np.errstate(all="ignore")
    def mended(self, array: Array, half_epsilon: float) -> Array:
        if self.mend is None:
            return array
        if not isinstance(array, np.ndarray):
            return _compiled_once(self.mend)(array, half_epsilon)
        array = np.asarray(self.mend(array, half_epsilon))
        array.flags.writeable = False
        return array


PROBABILITIES = Parameter(1, probabilities, mend_probabilities)
CHANCES = Parameter(1, chances, mend_chances)
RATES = Parameter(1, positive)
BOUND = Parameter(0, bound, time=True)


class Remainder(NamedTuple):
    """A small difference of parameters that the law depends on, such as 1 - sum(alpha)."""

    terms: Array  # summed over the last axis
    roundings: float  # a sum within this many roundings of the terms' size is noise

    def value(self, known: Scalar) -> Array:
        """The sum; but `known`, or else zero, where that differs from it by noise alone."""
        xp, terms = namespace(self.terms, known), self.terms
        total, size = sum_and_size(terms)
        noise = self.roundings * float(np.finfo(terms.dtype).eps) * size
        cleaned = xp.where(abs(total) <= noise, 0, total)
        return with_gradient_of(xp.where(abs(total - known) <= noise, known, cleaned), total)


def short_of_one(probs: Vector) -> Remainder:
    """The atom at zero that an initial vector leaves."""
    xp = namespace(probs)
    return Remainder(xp.concatenate([xp.ones_like(probs[..., :1]), -probs], -1), 2.0)


def difference(a: Scalar, b: Array, roundings: float) -> Remainder:
    xp = namespace(a, b)
    return Remainder(xp.stack([a + xp.zeros_like(b), -b], -1), roundings)


def normalised(probs: Vector, shortfall: Array) -> tuple[Array, Vector]:
    """The atom and the initial vector, made to sum to 1 where rounding had not."""
    atom = with_gradient_of(namespace(shortfall).maximum(shortfall, 0), shortfall)
    return atom, probs / stop_gradient(accurate_sum(probs) + atom)
