"""The forms of arrival processes."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np

from phjax._arrays import (
    Array,
    Matrices,
    Matrix,
    Vector,
    abs,
    matmul,
    namespace,
    repeat,
    stop_gradient,
)
from phjax._cache import cached
from phjax.linalg._floats import exponent_of, power_of_two
from phjax.linalg._inverse import reaches
from phjax.linalg._ladder import Chain, generator
from phjax.models._form import Form
from phjax.models._lowering import nan_unless
from phjax.models._matrix_exponential import SignedLaw
from phjax.models._phase_type import DenseLaw, DenseMarkovianLaw
from phjax.models._rules import Rule, enforce
from phjax.models._stationary import markovian_stationary, rational_stationary


class Process(Form):
    LAW: ClassVar[type[DenseLaw]]
    _OTHER_CAUSE: ClassVar = ""

    matrices: Matrices  # the first for what happens between arrivals, then one for each mark
    initial: Vector | None  # None starts from the stationary vector

    @property
    def size(self) -> int:
        return self.matrices.shape[-1]

    def solve_stationary(self) -> tuple[Vector, Array]:
        """The stationary vector, and whether it is the only one."""
        raise NotImplementedError

    def next_interval(self, vector: Vector) -> Any:
        """The `LAW` of the time to the next arrival."""
        # The exit rates are known as sums. Taken from the first matrix, they would cancel.
        exits = self.matrices[1:].sum((0, 2))
        atom, A = namespace(exits).zeros((), exits.dtype), generator(self.matrices[0], exits)
        return self.LAW(atom, vector, A, exits, from_float32=self.from_float32)

    @cached
    def passage(self) -> Any:
        """The next interval from equal weights, for all that does not depend on the vector."""
        ones = namespace(self).ones(self.size, self.matrices.dtype)
        return self.next_interval(ones / self.size)

    def chain(self) -> Chain:
        return self.passage().chain()

    def embedded(self) -> Matrix:
        """Takes the vector after one arrival to the mean vector after the next."""
        return matmul(self.passage().occupancy(), self.matrices[1:].sum(0))

    def _uniqueness(self) -> Rule:
        unique = self.solve_stationary()[1]
        return Rule(
            unique,
            unique,
            "the stationary vector is not unique: the phases fall into classes that never reach "
            "each other (or too rarely for this precision). Link the classes, or pass initial= "
            "and ask for no long-run figure" + self._OTHER_CAUSE,
        )

    def rules(self) -> Iterator[Rule]:
        if self.initial is None:
            yield self._uniqueness()

    def stationary(self) -> Vector:
        vector, unique = self.solve_stationary()
        if namespace(vector) is jnp:
            return nan_unless(unique, vector)
        enforce([self._uniqueness()])
        return vector

    def start(self) -> Vector:
        return self.stationary() if self.initial is None else self.initial / self.initial.sum()

    def marginal(self) -> DenseLaw:
        return self.next_interval(self.stationary())

    def stays(self) -> Array:
        """The mean time that one interval spends in each phase."""
        return matmul(self.stationary(), self.passage().occupancy())

    def rate(self) -> Array:
        mean = self.stays().sum()
        # A quotient's derivative squares the divisor, which must be near 1 for float32 to hold it.
        unit = power_of_two(-exponent_of(stop_gradient(mean)))
        return unit / (mean * unit)

    def time_shares(self) -> Vector:
        """The vector at a typical instant."""
        return self.stays() * self.rate()

    def at_random_time(self) -> "Process":
        matrices = namespace(self).concatenate([self.chain().A[None], self.matrices[1:]])
        return replace(self, matrices=matrices, initial=self.time_shares())

    def mark_probabilities(self) -> Array:
        shares = matmul(self.matrices[1:].sum(-1), self.stays())
        return shares / shares.sum()

    def autocorrelation(self, lags: Array, bits: int) -> Array:
        xp = namespace(self, lags)
        stays = self.time_shares()
        means = self.passage().occupancy().sum(-1) * self.rate()
        steps = abs(lags).reshape(-1, 1)

        def multiply(bit: Any, state: tuple[Array, Array]) -> tuple[Array, Array]:
            rows, power = state
            return xp.where((steps >> bit) & 1, matmul(rows, power), rows), matmul(power, power)

        # Without its limit the embedded chain's powers give the covariance, with no cancellation.
        start = stays + xp.zeros(steps.shape, stays.dtype), self.embedded() - self.stationary()
        covariance = matmul(repeat(bits, multiply, start)[0], means).reshape(lags.shape)
        return xp.where(lags == 0, 1, covariance / (2 * matmul(stays, means) - 1))


class MarkovianProcess(Process):
    LAW = DenseMarkovianLaw

    @cached
    def solve_stationary(self) -> tuple[Vector, Array]:
        return markovian_stationary(self.matrices)

    def rules(self) -> Iterator[Rule]:
        _, _, D0, exits = self.chain()
        yield Rule(
            reaches(D0, exits > 0),
            exits,
            "phase {at} has no path to an arrival; some phase that D0 leads it to needs a "
            "positive rate in D1 or a later matrix",
        )
        yield from super().rules()


class RationalProcess(Process):
    LAW = SignedLaw
    _OTHER_CAUSE = ". Terms that cancel beyond float32 look the same, and need float64"

    @cached
    def solve_stationary(self) -> tuple[Vector, Array]:
        return rational_stationary(self.embedded(), self.from_float32)

    def rules(self) -> Iterator[Rule]:
        if namespace(self) is np:
            growth = np.linalg.eigvals(self.chain().A).real.max()
            message = "H0 has an eigenvalue with real part {value}; all must be negative"
            singular = np.linalg.slogdet(self.chain().A)[0] == 0
            yield Rule((growth < 0) & ~singular, growth, message)
        yield from super().rules()
        start = "the stationary vector" if self.initial is None else "initial"
        yield from self.next_interval(self.start()).rules(start, "H0")
