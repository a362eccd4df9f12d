"""Arrival processes: one matrix for what happens between arrivals, and one for each mark."""

from collections.abc import Iterator
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from phjax.arrays import Array, compiled, default_float, is_traced, matmul, namespace, repeat
from phjax.linalg.inverse import reaches
from phjax.linalg.ladder import Chain
from phjax.measured import in_seconds
from phjax.models.base import real_points, summarise
from phjax.models.likelihood import checked_marks, log_likelihood
from phjax.models.matrix import generator
from phjax.models.matrix_exponential import MatrixExponential
from phjax.models.model import (
    Model,
    Parameter,
    names_swaps,
    nan_unless,
    on_host,
    remembered,
    settle,
    validate,
)
from phjax.models.phase_type import DenseDistribution, PhaseType
from phjax.models.process_rules import (
    initial_probabilities,
    initial_weights,
    markovian_matrices,
    rational_matrices,
    stacked,
)
from phjax.models.rounding import mend_balance, mend_markovian, mend_probabilities, mend_weights
from phjax.models.rules import Rule, enforce, real_array
from phjax.models.stationary import markovian_stationary, rational_stationary
from phjax.models.underflow import nan_where_lost, underflows

_LAG_BITS = 31


class ArrivalProcess(Model):
    """What Markovian and rational processes share. All of it works under `jit`, `vmap` and `grad`.

    `matrices` has shape (K + 1, size, size). The diagonal of the first follows from the other
    entries, so it is only checked, and its gradient is zero.
    """

    _STATIC: ClassVar = ("_has_initial",)
    _LETTER: ClassVar[str]
    _LAW: ClassVar[type[DenseDistribution]]

    matrices: Array
    _initial: Array  # a placeholder unless `_has_initial`
    _has_initial: bool

    @names_swaps
    def __init__(self, *matrices: Array, initial: Array | None = None) -> None:
        stack = stacked(self._LETTER, matrices)
        size = stack.shape[-1]
        start = np.eye(1, size)[0] if initial is None else real_array("initial", initial, 1)
        if len(start) != size:
            raise ValueError(
                f"initial has {len(start)} entries but {self._LETTER}0 is {size} by {size}; "
                "they must agree"
            )
        given = {"matrices": matrices, "_initial": initial}
        self._build(given, matrices=stack, _initial=start, _has_initial=initial is not None)

    @property
    def initial(self) -> Array | None:
        """The vector at time zero, or None for the stationary start."""
        return self._initial if self._has_initial else None

    @property
    def size(self) -> int:
        """The number of phases."""
        return self.matrices.shape[-1]

    def stationary(self) -> jax.Array:
        """The vector just after an arrival, in the long run."""
        return summarise(self, "_stationary")

    def marginal(self) -> DenseDistribution:
        """The law of one interval, in the long run."""
        if is_traced(self):
            return summarise(self, "_marginal")
        law = on_host(self)._marginal()
        # A float32 vector tells the law's own checks how coarse the input was.
        alpha = law.alpha.astype(np.float32) if law._coarse else law.alpha
        return remembered(self, "marginal", lambda: self._LAW(alpha, law.A))

    def rate(self) -> jax.Array:
        """Arrivals per unit of time, in the long run. A batch counts once."""
        return summarise(self, "_rate")

    def mark_probabilities(self) -> jax.Array:
        """The long-run share of each mark, from 1 to K."""
        return summarise(self, "_mark_probabilities")

    def autocorrelation(self, lag: ArrayLike) -> jax.Array:
        """The correlation of intervals `lag` arrivals apart, for one whole number or an array."""
        lags = _whole_lags(lag)
        if is_traced(self, lags):
            return _traced_autocorrelation(self, lags, validate(self))
        bits = int(abs(lags).max(initial=0)).bit_length()
        return jnp.asarray(on_host(self)._autocorrelation(lags, bits).astype(default_float()))

    def logpdf(self, intervals: ArrayLike, marks: ArrayLike | None = None) -> jax.Array:
        """The log-likelihood of each path along the last axis, from the process's own start.

        Without `marks` it is that of the intervals alone, whatever their marks were.
        """
        x = real_points("intervals", in_seconds("intervals", intervals))
        x = namespace(x).atleast_1d(x)
        if marks is not None:
            marks = checked_marks(marks, x.shape, self.matrices.shape[-3] - 1)
        validated = validate(self)
        if validated and underflows(self) and not is_traced(marks, x):
            with jax.ensure_compile_time_eval(), jax.enable_x64(True):
                wide = np.asarray(log_likelihood(self, np.asarray(x, float), marks, True))
            return jnp.asarray(wide, default_float())
        return nan_where_lost(self, lambda process: log_likelihood(process, x, marks, validated))

    def _arguments(self) -> dict[str, Any]:
        return {"matrices": self.matrices, "initial": self.initial}

    def _hidden(self) -> DenseDistribution:
        """The time to the next arrival from equal weights, as a settled law."""
        return remembered(self, "hidden", lambda: self._law(self._ones() / self.size))

    def _law(self, vector: Array) -> DenseDistribution:
        # The exit rates are known as sums. Taken from the first matrix, they would cancel.
        exits = self.matrices[1:].sum((0, 2))
        law = object.__new__(self._LAW)
        vars(law).update(
            alpha=vector,
            A=generator(self.matrices[0], exits),
            _rest=(namespace(exits).zeros((), exits.dtype), exits),
            _coarse=self._coarse,
        )
        return law

    def _chain(self) -> Chain:
        return self._hidden()._chain()

    def _ones(self) -> Array:
        return namespace(self).ones(self.size, self.matrices.dtype)

    def _embedded(self) -> Array:
        """Takes the vector after one arrival to the mean vector after the next."""
        return matmul(self._hidden()._occupancy(), self.matrices[1:].sum(0))

    def _solve_stationary(self) -> tuple[Array, Array]:
        """The stationary vector, and whether it is the only one."""
        raise NotImplementedError

    def _unique(self) -> Rule:
        unique = remembered(self, "stationary", self._solve_stationary)[1]
        return Rule(
            unique,
            unique,
            "the stationary vector is not unique: the phases fall into classes that never reach "
            "each other (or too rarely for this precision). Link the classes, or pass initial= "
            "and ask for no long-run figure",
        )

    def _stationary(self) -> Array:
        vector, unique = remembered(self, "stationary", self._solve_stationary)
        if namespace(vector) is jnp:
            return nan_unless(unique, vector)
        enforce([self._unique()])
        return vector

    def _start(self) -> Array:
        return self._initial / self._initial.sum() if self._has_initial else self._stationary()

    def _rules(self) -> Iterator[Rule]:
        if not self._has_initial:
            yield self._unique()

    def _marginal(self) -> DenseDistribution:
        return self._law(self._stationary())

    def _stays(self) -> Array:
        """The mean time that one interval spends in each phase."""
        return matmul(self._stationary(), self._hidden()._occupancy())

    def _rate(self) -> Array:
        return 1 / self._stays().sum()

    def _mark_probabilities(self) -> Array:
        shares = matmul(self.matrices[1:].sum(-1), self._stays())
        return shares / shares.sum()

    def _autocorrelation(self, lags: Array, bits: int) -> Array:
        xp = namespace(self, lags)
        stays = self._stays() * self._rate()
        means = self._hidden()._occupancy().sum(-1) * self._rate()
        steps = abs(lags).reshape(-1, 1)

        def multiply(bit: Any, state: tuple[Array, Array]) -> tuple[Array, Array]:
            rows, power = state
            return xp.where((steps >> bit) & 1, matmul(rows, power), rows), matmul(power, power)

        # Without its limit the embedded chain's powers give the covariance, with no cancellation.
        start = stays + xp.zeros(steps.shape, stays.dtype), self._embedded() - self._stationary()
        covariance = matmul(repeat(bits, multiply, start)[0], means).reshape(lags.shape)
        return xp.where(lags == 0, 1, covariance / (2 * matmul(stays, means) - 1))


class MarkovArrivalProcess(ArrivalProcess):
    """`MarkovArrivalProcess(D0, D1, ..., DK, initial=None)`: a MAP, marked MAP or batch MAP.

    A Markov chain moves from phase i to j at rate `D0[i, j]` without an arrival, and at rate
    `Dk[i, j]` with an arrival of mark k. The rows of all the matrices together sum to zero.
    `initial` is the law of the phase at time zero; None starts just after a typical arrival.
    """

    _PARAMETERS: ClassVar = {
        "matrices": Parameter(3, markovian_matrices, mend_markovian),
        "_initial": Parameter(1, initial_probabilities, mend_probabilities),
    }
    _LETTER = "D"
    _LAW = PhaseType

    def _solve_stationary(self) -> tuple[Array, Array]:
        return markovian_stationary(self.matrices)

    def _rules(self) -> Iterator[Rule]:
        _, _, D0, exits = self._chain()
        yield Rule(
            reaches(D0, exits > 0),
            exits,
            "phase {at} has no path to an arrival; some phase that D0 leads it to needs a "
            "positive rate in D1 or a later matrix",
        )
        yield from super()._rules()


class RationalArrivalProcess(ArrivalProcess):
    """`RationalArrivalProcess(H0, H1, ..., HK, initial=None)`: a RAP, marked RAP or batch RAP.

    The formulas of a `MarkovArrivalProcess`, with entries of any sign. No finite test proves that
    every density is non-negative: that of the first interval is searched here, and
    `phjax.arrivals` checks those that its paths meet.
    """

    _PARAMETERS: ClassVar = {
        "matrices": Parameter(3, rational_matrices, mend_balance),
        "_initial": Parameter(1, initial_weights, mend_weights),
    }
    _LETTER = "H"
    _LAW = MatrixExponential

    def _unique(self) -> Rule:
        rule = super()._unique()
        other_cause = ". Terms that cancel beyond float32 look the same, and need float64"
        return rule._replace(message=rule.message + other_cause)

    def _solve_stationary(self) -> tuple[Array, Array]:
        return rational_stationary(self._embedded(), self._coarse)

    def _rules(self) -> Iterator[Rule]:
        if namespace(self) is np:
            growth = np.linalg.eigvals(self._chain().A).real.max()
            message = "H0 has an eigenvalue with real part {value}; all must be negative"
            singular = np.linalg.slogdet(self._chain().A)[0] == 0
            yield Rule((growth < 0) & ~singular, growth, message)
        yield from super()._rules()
        first = self._law(self._start())
        start = "initial" if self._has_initial else "the stationary vector"
        for rule in first._rules():
            yield rule._replace(message=rule.message.replace("A ", "H0 ").replace("alpha", start))


def _whole_lags(lag: Any) -> Array:
    lags = jnp.asarray(lag) if is_traced(lag) else np.asarray(lag)
    if is_traced(lags):
        if lags.dtype.kind not in "iu":
            raise ValueError(f"a traced lag must be an integer; got {lags.dtype}")
        return lags
    if lags.dtype.kind not in "iuf" or not ((abs(lags) < 2**_LAG_BITS) & (lags % 1 == 0)).all():
        raise ValueError(f"lag must hold whole numbers below 2**{_LAG_BITS}; got {lag!r:.80}")
    return lags.astype(np.int32)


@compiled(2)
def _traced_autocorrelation(process: ArrivalProcess, lags: Array, validated: bool) -> jax.Array:
    process, valid = settle(process, validated)
    valid &= abs(lags) >> _LAG_BITS == 0
    return nan_unless(valid, process._autocorrelation(lags, _LAG_BITS))
