"""Arrival processes: one matrix for what happens between arrivals, and one for each mark."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from phjax._arrays import (
    Array,
    ArrayInput,
    Matrices,
    Vector,
    abs,
    compiled,
    default_float,
    is_traced,
    namespace,
)
from phjax._cache import cached
from phjax._errors import Refusal
from phjax._measured import in_seconds
from phjax.models._counting import count_mean, count_variance, of_windows
from phjax.models._functions import real_points
from phjax.models._likelihood import checked_marks, log_likelihood
from phjax.models._lowering import (
    Remainders,
    apply,
    device_form,
    host_form,
    model_of,
    nan_unless,
    summarise,
    validate,
)
from phjax.models._model import Model, names_swaps
from phjax.models._parameters import Parameter
from phjax.models._phase_type import DenseDistribution
from phjax.models._process_forms import MarkovianProcess, Process, RationalProcess
from phjax.models._process_rules import (
    initial_probabilities,
    initial_weights,
    markovian_matrices,
    rational_matrices,
    stacked,
)
from phjax.models._rounding import mend_balance, mend_markovian, mend_probabilities, mend_weights
from phjax.models._rules import real_array
from phjax.models._underflow import nan_where_lost, underflows

_LAG_BITS = 31


class ArrivalProcess(Model):
    """What Markovian and rational processes share. All of it works under `jit`, `vmap` and `grad`.

    `matrices` has shape (K + 1, size, size). The diagonal of the first follows from the other
    entries, so it is only checked, and its gradient is zero.

    Example:
        >>> import phjax
        >>> phjax.MarkovArrivalProcess([[-4]], [[3]], [[1]]).matrices.shape
        (3, 1, 1)
    """

    _STATIC: ClassVar = ("_has_initial",)
    _LETTER: ClassVar[str]

    matrices: Matrices
    _initial: Vector  # a placeholder unless `_has_initial`
    _has_initial: bool

    @names_swaps
    def __init__(self, *matrices: ArrayInput, initial: ArrayInput | None = None) -> None:
        stack = stacked(self._LETTER, matrices)
        size = stack.shape[-1]
        start = np.eye(1, size)[0] if initial is None else real_array("initial", initial, 1)
        if len(start) != size:
            raise Refusal(
                f"initial has {len(start)} entries but {self._LETTER}0 is {size} by {size}; "
                "they must agree"
            )
        given = {"matrices": matrices, "_initial": initial}
        self._build(given, matrices=stack, _initial=start, _has_initial=initial is not None)

    @property
    def initial(self) -> Array | None:
        """The vector at time zero, or None for the stationary start.

        Example:
            >>> import phjax
            >>> phjax.MarkovArrivalProcess([[-2]], [[2]], initial=[1]).initial.tolist()
            [1.0]
        """
        return self._initial if self._has_initial else None

    @property
    def size(self) -> int:
        """The number of phases.

        Example:
            >>> import phjax
            >>> phjax.compose.mmpp([[-1, 1], [3, -3]], [10, 1]).size
            2
        """
        return self.matrices.shape[-1]

    def stationary(self) -> jax.Array:
        """The vector just after an arrival, in the long run.

        Returns:
            An array of shape `(size,)` that sums to 1. For a rational process it may have
            negative entries.

        Raises:
            ValueError: If the stationary vector is not unique.

        Example:
            >>> import phjax
            >>> phjax.compose.mmpp([[-1, 1], [1, -1]], [3, 1]).stationary().tolist()
            [0.75, 0.25]
        """
        return summarise(self, Process.stationary)

    @cached
    def marginal(self) -> DenseDistribution:
        """The law of one interval, in the long run.

        Returns:
            A `PhaseType`, or for a rational process a `MatrixExponential`.

        Raises:
            ValueError: If the stationary vector is not unique.

        Example:
            >>> import phjax
            >>> float(phjax.compose.mmpp([[-1, 1], [1, -1]], [3, 1]).marginal().mean())
            0.5
        """
        return model_of(apply(self, Process.marginal))

    def rate(self) -> jax.Array:
        """Arrivals per unit of time, in the long run. A batch counts once.

        Returns:
            A scalar: one over the mean interval.

        Raises:
            ValueError: If the stationary vector is not unique.

        Example:
            >>> import phjax
            >>> float(phjax.compose.mmpp([[-1, 1], [1, -1]], [3, 1]).rate())
            2.0
        """
        return summarise(self, Process.rate)

    @cached
    def at_random_time(self) -> "ArrivalProcess":
        """The same process, started at a typical instant rather than at an arrival.

        Its counts are stationary. Its first interval is the wait of an observer who comes at a
        random time, which is long if the arrivals are bursty.

        Returns:
            The same class, with the long-run share of time in each phase as `initial`.

        Raises:
            ValueError: If the stationary vector is not unique.

        Example:
            >>> import phjax
            >>> bursty = phjax.compose.mmpp([[-1, 1], [3, -3]], [10, 1])
            >>> bursty.at_random_time().initial.round(6).tolist()
            [0.75, 0.25]
        """
        return model_of(apply(self, Process.at_random_time))

    def count_mean(self, t: ArrayLike) -> jax.Array:
        """The mean number of arrivals in a window of length `t`, in the long run.

        Args:
            t: A length or an array of them. Durations count in seconds.

        Returns:
            An array of the shape of `t`. A batch counts once.

        Raises:
            ValueError: If `t` is negative or infinite, or the stationary vector is not unique.

        Example:
            >>> import phjax
            >>> phjax.MarkovArrivalProcess([[-2]], [[2]]).count_mean([1, 60]).tolist()
            [2.0, 120.0]
        """
        return of_windows(self, t, count_mean)

    def count_var(self, t: ArrayLike) -> jax.Array:
        """The variance of the number of arrivals in a window of length `t`, in the long run.

        Divided by `count_mean(t)` it is the index of dispersion, which is 1 for a Poisson process.

        Args:
            t: A length or an array of them. Durations count in seconds.

        Returns:
            An array of the shape of `t`. A batch counts once.

        Raises:
            ValueError: If `t` is negative or infinite, or the stationary vector is not unique.

        Example:
            >>> import phjax
            >>> bursty = phjax.compose.mmpp([[-0.1, 0.1], [0.05, -0.05]], [10, 1])
            >>> (bursty.count_var([1, 1000]) / bursty.count_mean([1, 1000])).round().tolist()
            [5.0, 61.0]
        """
        return of_windows(self, t, count_variance)

    def mark_probabilities(self) -> jax.Array:
        """The long-run share of each mark, from 1 to K.

        Returns:
            An array of shape `(K,)` that sums to 1.

        Raises:
            ValueError: If the stationary vector is not unique.

        Example:
            >>> import phjax
            >>> phjax.MarkovArrivalProcess([[-4]], [[3]], [[1]]).mark_probabilities().tolist()
            [0.75, 0.25]
        """
        return summarise(self, Process.mark_probabilities)

    def autocorrelation(self, lag: ArrayLike) -> jax.Array:
        """The correlation of intervals `lag` arrivals apart, in the long run.

        Args:
            lag: A whole number or an array of them. Its sign does not matter.

        Returns:
            An array of the shape of `lag`, which is 1 at lag 0.

        Raises:
            ValueError: If a lag is not whole or is 2**31 or more, or the stationary vector is not
                unique.

        Example:
            >>> import phjax
            >>> bursty = phjax.compose.mmpp([[-0.1, 0.1], [0.05, -0.05]], [10, 1])
            >>> [round(float(value), 3) for value in bursty.autocorrelation([0, 1, 2])]
            [1.0, 0.364, 0.344]
        """
        lags = _whole_lags(lag)
        if is_traced(self, lags):
            return _traced_autocorrelation(self, lags, validate(self))
        bits = int(abs(lags).max(initial=0)).bit_length()
        return jnp.asarray(host_form(self).autocorrelation(lags, bits).astype(default_float()))

    def logpdf(self, intervals: ArrayLike, marks: ArrayLike | None = None) -> jax.Array:
        """The log-likelihood of each path along the last axis, from the process's own start.

        Args:
            intervals: Of shape `(*paths, n)`. Durations count in seconds.
            marks: Whole numbers from 1 to K, of the same shape. With None it is the likelihood of
                the intervals alone, whatever their marks were.

        Returns:
            An array of shape `paths`, which is `-inf` for a path that cannot occur.

        Raises:
            ValueError: If `marks` has another shape, or holds a number that is no mark.

        Example:
            >>> import phjax
            >>> round(float(phjax.MarkovArrivalProcess([[-1]], [[1]]).logpdf([0.5, 2.0])), 4)
            -2.5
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

    def _form(self, remainders: Remainders) -> Process:
        raise NotImplementedError


class MarkovArrivalProcess(ArrivalProcess):
    """`MarkovArrivalProcess(D0, D1, ..., DK, initial=None)`: a MAP, marked MAP or batch MAP.

    A Markov chain moves from phase i to j at rate `D0[i, j]` without an arrival, and at rate
    `Dk[i, j]` with an arrival of mark k. The rows of all the matrices together sum to zero.
    The diagonal of `D0` follows from the other entries, so it is only checked, and its gradient is
    zero. The process is a pytree, and works under `jit`, `vmap` and `grad`.

    Args:
        *matrices: `D0`, and one matrix for each mark, all of shape `(size, size)`.
        initial: The law of the phase at time zero, of shape `(size,)`. None starts just after a
            typical arrival.

    Attributes:
        matrices: All of them, of shape `(K + 1, size, size)`.

    Raises:
        ValueError: If a rate is negative, a row does not sum to zero, a phase leads to no arrival,
            or there is neither an `initial` nor one stationary vector. Traced input gives NaN.

    Example:
        >>> import phjax
        >>> bursty = phjax.MarkovArrivalProcess([[-4, 1], [1, -2]], [[3, 0], [0, 1]])
        >>> float(bursty.rate())
        2.0
    """

    _PARAMETERS: ClassVar = {
        "matrices": Parameter(3, markovian_matrices, mend_markovian),
        "_initial": Parameter(1, initial_probabilities, mend_probabilities),
    }
    _LETTER = "D"

    def _form(self, remainders: Remainders) -> MarkovianProcess:
        return MarkovianProcess(self.matrices, self.initial)


class RationalArrivalProcess(ArrivalProcess):
    """`RationalArrivalProcess(H0, H1, ..., HK, initial=None)`: a RAP, marked RAP or batch RAP.

    The formulas of a `MarkovArrivalProcess`, with entries of any sign. No finite test proves that
    every density is non-negative: that of the first interval is searched here, and
    `phjax.arrivals` checks those that its paths meet.

    Args:
        *matrices: `H0`, and one matrix for each mark, all of shape `(size, size)`. The rows of all
            of them together sum to zero.
        initial: The vector at time zero, of shape `(size,)`, which sums to 1. None starts just
            after a typical arrival.

    Attributes:
        matrices: All of them, of shape `(K + 1, size, size)`.

    Raises:
        ValueError: If a row does not sum to zero, `H0` does not decay, the first interval has a
            negative density, or there is neither an `initial` nor one stationary vector.

    Example:
        >>> import phjax
        >>> H0 = [[-2, 0, 0], [0, -3, 1], [0, -1, -2]]
        >>> H1 = [[1.8, 0.2, 0], [0.2, 1.8, 0], [0.2, 1.8, 1]]
        >>> round(float(phjax.RationalArrivalProcess(H0, H1).rate()), 4)
        2.25
    """

    _PARAMETERS: ClassVar = {
        "matrices": Parameter(3, rational_matrices, mend_balance),
        "_initial": Parameter(1, initial_weights, mend_weights),
    }
    _LETTER = "H"

    def _form(self, remainders: Remainders) -> RationalProcess:
        return RationalProcess(self.matrices, self.initial)


@model_of.register
def _process(form: Process) -> ArrivalProcess:
    initial = form.initial
    if isinstance(form, MarkovianProcess):
        return MarkovArrivalProcess(*form.matrices, initial=initial)
    # A float32 vector tells the new model's checks how coarse the input was.
    if form.from_float32 and initial is not None:
        initial = initial.astype(np.float32)
    return RationalArrivalProcess(*form.matrices, initial=initial)


def _whole_lags(lag: Any) -> Array:
    lags = jnp.asarray(lag) if is_traced(lag) else np.asarray(lag)
    if is_traced(lags):
        if lags.dtype.kind not in "iu":
            raise Refusal(f"a traced lag must be an integer; got {lags.dtype}")
        return lags
    if lags.dtype.kind not in "iuf" or not ((abs(lags) < 2**_LAG_BITS) & (lags % 1 == 0)).all():
        raise Refusal(f"lag must hold whole numbers below 2**{_LAG_BITS}; got {lag!r:.80}")
    return lags.astype(np.int32)


@compiled(2)
def _traced_autocorrelation(process: ArrivalProcess, lags: Array, validated: bool) -> Array:
    form, valid = device_form(process, validated)
    valid &= abs(lags) >> _LAG_BITS == 0
    return nan_unless(valid, form.autocorrelation(lags, _LAG_BITS))
