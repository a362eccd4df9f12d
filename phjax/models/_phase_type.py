"""The general phase-type law."""

from collections.abc import Iterator
from typing import ClassVar

from phjax._arrays import Array, ArrayInput, Matrix, Vector, namespace, with_gradient_of
from phjax._errors import Refusal
from phjax.linalg._inverse import reaches
from phjax.models._distribution import MatrixDistribution
from phjax.models._lowering import Remainders, model_of, with_remainders
from phjax.models._matrix import MarkovianLaw, MatrixLaw
from phjax.models._model import names_swaps
from phjax.models._parameters import PROBABILITIES, Parameter, Remainder, normalised, short_of_one
from phjax.models._rounding import MOST_PRINTED, mend_sub_generator, rounding_hint, within_rounding
from phjax.models._rules import Rule, finite


class DenseLaw(MatrixLaw):
    alpha: Vector
    A: Matrix  # as given; `chain` sums its diagonal anew
    exits: Vector

    @property
    def size(self) -> int:
        return len(self.alpha)

    def start(self) -> Vector:
        return self.alpha

    def transitions(self) -> tuple[Matrix, Vector]:
        return self.A, self.exits


class DenseMarkovianLaw(DenseLaw, MarkovianLaw):
    def rules(self) -> Iterator[Rule]:
        yield Rule(
            reaches(self.A, self.exits > 0),
            self.exits,
            "phase {at} of A has no path to absorption; some row that it leads to must sum to "
            "less than 0",
        )


class DenseDistribution(MatrixDistribution):
    """A law given by `alpha` and `A` themselves."""

    alpha: Vector
    A: Matrix

    @names_swaps
    def __init__(self, alpha: ArrayInput, A: ArrayInput) -> None:
        self._build(alpha=alpha, A=A)

    @property
    def size(self) -> int:
        return self.alpha.shape[-1]

    def _check_shapes(self) -> None:
        check_square("A", self.A, self.size)

    def _remainders(self) -> dict[str, Remainder]:
        return dense_remainders(self.alpha, self.A)


def check_square(name: str, matrix: Matrix, size: int) -> None:
    if matrix.shape != (size, size):
        rows, columns = matrix.shape
        mend = ""
        if rows == columns == size + 1:
            mend = f"; if {name} still holds the absorbing state, drop that row and column"
        raise Refusal(
            f"alpha has {size} entries, so {name} must be square, {size} by {size}, "
            f"but it is {rows} by {columns}{mend}"
        )


def dense_remainders(alpha: Vector, A: Matrix) -> dict[str, Remainder]:
    return {"atom": short_of_one(alpha), "exits": Remainder(-A, 1.0)}


def markovian_law(alpha: Vector, A: Matrix, remainders: Remainders) -> DenseMarkovianLaw:
    exits = remainders["exits"]
    exits = with_gradient_of(namespace(exits).maximum(exits, 0), exits)
    return DenseMarkovianLaw(*normalised(alpha, remainders["atom"]), A, exits)


def sub_generator(name: str, A: Array) -> Iterator[Rule]:
    """Rates between phases, with rows that sum to zero or less."""
    xp = namespace(A)
    yield from finite(name, A)
    yield Rule(
        (A >= 0) | xp.eye(len(A), dtype=bool),
        A,
        name + "{at} is {value}; a rate between two phases cannot be negative",
        lambda: (
            f". Is the sign of {name} reversed?"
            if (A.diagonal() > 0).all()
            else ". A matrix-exponential law or a rational process may have such entries"
        ),
    )
    leaving = -A.diagonal()
    yield Rule(
        leaving > 0,
        -leaving,
        "diagonal entry {at} of " + name + " is {value}; it must be minus the rate of leaving",
        lambda: (
            ". A row of zeros is the absorbing state: drop that row and its column"
            if (~A.any(-1)).any()
            else ""
        ),
    )
    sums = A.sum(-1)
    ok = (sums <= 0) | within_rounding(A, sums, leaving)

    def cause() -> str:
        if hint := rounding_hint(A[~ok], sums[~ok]):
            return hint
        # The columns of many a matrix sum to less than 0, so a slight excess is no sign.
        if (sums > 0.01 * leaving).any() and (A.sum(0) <= MOST_PRINTED * leaving).all():
            return f". The columns do sum to 0 or less: is {name} transposed?"
        return ". The diagonal must be at least as large as the row's other rates together"

    message = "row {at} of " + name + " sums to {value}; no row may sum to more than 0"
    yield Rule(ok, sums, message, cause)


SUB_GENERATOR = Parameter(2, sub_generator, mend_sub_generator)


class PhaseType(DenseDistribution):
    """The time until a continuous-time Markov chain is absorbed.

    This is the general class. Where a more specific one such as `HyperErlang` fits, take that: it
    draws and gives moments without building a matrix.

    Args:
        alpha: The probabilities of starting in each phase, of shape `(n,)`. What they lack to sum
            to 1 is the chance of an exact zero.
        A: The rates among the transient phases, of shape `(n, n)` with n up to 2,048. `A[i, j]` is
            the rate from i to j, and `-A[i, i]` the rate of leaving i. What a row lacks to sum to
            zero is its rate of absorption.

    Raises:
        ValueError: If a probability or a rate between phases is negative, `alpha` sums to more than
            1, a row of `A` sums to more than 0, or some phase never leads to absorption.

    Example:
        >>> import phjax
        >>> law = phjax.PhaseType([1, 0], [[-3, 1], [0, -4]])
        >>> round(float(law.mean()), 3)
        0.417
    """

    _PARAMETERS: ClassVar = {"alpha": PROBABILITIES, "A": SUB_GENERATOR}

    def _form(self, remainders: Remainders) -> DenseMarkovianLaw:
        return markovian_law(self.alpha, self.A, remainders)


@model_of.register
def _phase_type(law: DenseMarkovianLaw) -> PhaseType:
    return with_remainders(PhaseType, {"atom": law.atom, "exits": law.exits}, law.alpha, law.A)
