"""The discrete phase-type law."""

from collections.abc import Iterator
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from phjax._arrays import (
    Array,
    ArrayInput,
    Matrix,
    Vector,
    compiled,
    default_float,
    is_traced,
    namespace,
    stop_gradient,
    with_gradient_of,
)
from phjax._errors import Refusal
from phjax.linalg._floats import accurate_sum
from phjax.models._discrete_form import TRACED_LEVELS, DiscreteLaw
from phjax.models._distribution import Distribution
from phjax.models._functions import real_points
from phjax.models._lowering import (
    Remainders,
    check_parameters,
    device_form,
    host_form,
    model_of,
    nan_unless,
    validate,
    wide_form,
    with_remainders,
)
from phjax.models._model import names_swaps
from phjax.models._parameters import PROBABILITIES, Parameter, Remainder, normalised, short_of_one
from phjax.models._phase_type import check_square
from phjax.models._pointwise import FUNCTIONS, broadcast, broadcast_on_host
from phjax.models._rounding import not_below_zero, rounding_hint, scaled_to_one, within_rounding
from phjax.models._rules import Rule, finite

# This many points repay compiling, where JAX has float64 too.
_MANY = 2**17


def _sub_stochastic(name: str, P: Array) -> Iterator[Rule]:
    yield from finite(name, P)
    yield Rule(
        P >= 0,
        P,
        name + "{at} is {value}; a probability cannot be negative",
        lambda: ". PhaseType takes a matrix of rates" if (P.diagonal() < 0).all() else "",
    )
    sums = P.sum(-1)
    ok = (sums <= 1) | within_rounding(P, sums - 1, 1.0)

    def cause() -> str:
        transposed = f". The columns do sum to 1 or less: is {name} transposed?"
        return rounding_hint(P[~ok], sums[~ok] - 1) or transposed * bool(P.sum(0).max() < 1 + 1e-9)

    message = "row {at} of " + name + " sums to {value}; no row may sum to more than 1"
    yield Rule(ok, sums, message, cause)


def _mend_rows(P: Array, half: float) -> Array:
    P = not_below_zero(P, half)
    return scaled_to_one(P, namespace(P).maximum(accurate_sum(P), 1)[:, None], half) if half else P


class DiscretePhaseType(Distribution):
    """The number of steps until a discrete Markov chain is absorbed.

    It has `pmf` and `logpmf` in place of a density, and its functions have gradients in `alpha` and
    `P`. Its samples are integers and have none. Quantiles are floats, as in SciPy.

    A draw takes bounded time however long the walk is. Where counts may pass 32 bits and JAX's
    x64 mode is off, the samples are a NumPy array of int64, which cannot be drawn under `jit`.

    Args:
        alpha: Of shape (phases,): the chance of starting in each phase. What it lacks to sum to 1
            is the chance of 0.
        P: Of shape (phases, phases): `P[i, j]` is the chance of a step from phase i to phase j.
            What a row lacks to sum to 1 is the chance of absorption.

    Raises:
        ValueError: If a probability is negative, a sum exceeds 1, the sizes differ, or a phase has
            no path to absorption.

    Example:
        >>> import phjax
        >>> tosses = phjax.DiscretePhaseType([1, 0], [[0.5, 0.5], [0.5, 0]])  # until two heads
        >>> float(tosses.mean()), float(tosses.pmf(2)), float(tosses.ppf(0.9))
        (6.0, 0.25, 12.0)
    """

    _PARAMETERS: ClassVar = {"alpha": PROBABILITIES, "P": Parameter(2, _sub_stochastic, _mend_rows)}
    alpha: Vector
    P: Matrix

    @names_swaps
    def __init__(self, alpha: ArrayInput, P: ArrayInput) -> None:
        self._build(alpha=alpha, P=P)

    @property
    def size(self) -> int:
        """The number of phases.

        Example:
            >>> import phjax
            >>> phjax.DiscretePhaseType([1, 0], [[0, 1], [0, 0.5]]).size
            2
        """
        return self.alpha.shape[-1]

    def pmf(self, k: ArrayLike) -> jax.Array:
        """The probability of exactly `k` steps.

        Args:
            k: Counts of any shape, which broadcasts against `batch_shape`.

        Returns:
            P(N = k) for each count: zero where it is negative or no whole number.

        Raises:
            ValueError: If `k` holds no real numbers.

        Example:
            >>> import phjax
            >>> phjax.DiscretePhaseType([0.75], [[0.5]]).pmf([0, 1, 2, 2.5]).tolist()
            [0.25, 0.375, 0.1875, 0.0]
        """
        return self._at("pmf", k)

    def logpmf(self, k: ArrayLike) -> jax.Array:
        """The logarithm of `pmf`, also where that underflows.

        Args:
            k: Counts of any shape, which broadcasts against `batch_shape`.

        Returns:
            log P(N = k) for each count: minus infinity where it cannot occur.

        Raises:
            ValueError: If `k` holds no real numbers.

        Example:
            >>> import phjax
            >>> round(float(phjax.DiscretePhaseType([1], [[0.5]]).logpmf(10_000)), 1)
            -6931.5
        """
        return self._at("logpmf", k)

    def _at(self, function: str, x: ArrayLike) -> jax.Array:
        if function not in ("pmf", "logpmf", "cdf", "logcdf", "sf", "logsf", "stop_loss"):
            raise Refusal(f"a DiscretePhaseType has no {function}; it has pmf and logpmf")
        # Traced integers stay integers, which float32 would round from 2**24 on.
        whole = isinstance(x, jax.core.Tracer) and jnp.issubdtype(x.dtype, jnp.integer)
        k: Any = x if whole else _wide_points("x", x)
        # So do concrete counts that a traced law takes into JAX.
        if is_traced(self) and not is_traced(k) and 2**24 < abs(k).max(initial=0) < 2**31:
            k = k if (k % 1).any() else k.astype(np.int32)
        return _at_points(self, function, k)

    def _at_level(self, q: ArrayLike, from_above: bool) -> jax.Array:
        # A level that is a rounded value of the cdf must give that value's point, not the next.
        narrow = getattr(q, "dtype", None) == np.float32
        q = _wide_points("q", q)
        xp, (lower, upper) = namespace(q), (1 - q, q) if from_above else (q, 1 - q)
        slack = float(np.finfo(np.float32 if narrow else q.dtype).eps) / 2 * q
        slack += 16 * float(np.finfo(q.dtype).eps) * xp.minimum(lower, upper)
        slack = xp.where((q > 0) & (q < 1), xp.minimum(slack, lower / 2), 0)
        return _at_points(self, "quantile", lower - slack, upper + slack)

    def _check_shapes(self) -> None:
        check_square("P", self.P, self.size)

    def _remainders(self) -> dict[str, Remainder]:
        return {"atom": short_of_one(self.alpha), "exits": short_of_one(self.P)}

    def _form(self, remainders: Remainders) -> DiscreteLaw:
        exits = remainders["exits"]
        exits = with_gradient_of(namespace(exits).maximum(exits, 0), exits)
        totals = stop_gradient(accurate_sum(self.P) + exits)
        start = normalised(self.alpha, remainders["atom"])
        return DiscreteLaw(*start, self.P / totals[:, None], exits)


@model_of.register
def _discrete_phase_type(law: DiscreteLaw) -> DiscretePhaseType:
    exact = {"atom": law.atom, "exits": law.exits}
    return with_remainders(DiscretePhaseType, exact, law.alpha, law.P)


def _wide_points(name: str, x: Any) -> Array:
    return real_points(name, x if is_traced(x) else np.asarray(x), None)


def _at_points(model: DiscretePhaseType, name: str, *points: Any) -> jax.Array:
    """On the host unless something is traced: float64 holds the counts that float32 would round."""
    if is_traced(model, points):
        return _in_jax(model, points, name, validate(model))
    if model.batch_shape:
        check_parameters(model)
        return broadcast_on_host(_of_one, model, name, points)
    # Counts repeat, so each is evaluated once.
    back: Any = slice(None)
    flat = [part.ravel() for part in points]
    if len(flat) == 1:
        flat[0], back = np.unique(flat[0], return_inverse=True)
    if (
        len(flat[0]) > _MANY
        and default_float() == np.float64
        and flat[0].max() < 2.0**TRACED_LEVELS
    ):
        return _in_jax(model, flat, name, validate(model))[back].reshape(points[0].shape)
    with np.errstate(all="ignore"):
        result = _evaluate(host_form(model), name, *flat)[back]
        return jnp.asarray(result.astype(default_float()).reshape(points[0].shape))


@compiled(2, 3)
def _in_jax(model: DiscretePhaseType, points: Any, name: str, validated: bool) -> jax.Array:
    def of_one(model: DiscretePhaseType, *points: Array) -> jax.Array:
        law, valid = device_form(model, validated)
        return nan_unless(valid, _evaluate(law, name, *points))

    return broadcast(of_one, model, *points)


def _of_one(law_and_points: Any, name: str) -> Array:
    return _evaluate(wide_form(law_and_points[0]), name, *law_and_points[1])


def _evaluate(law: DiscreteLaw, name: str, *points: Array) -> Any:
    xp = namespace(points)
    if name == "quantile":
        law, (lower, upper) = stop_gradient((law, points))
        inside = (lower > 0) & (upper > 0)
        n = law.least_reaching(xp.where(inside, lower, 0.5), xp.where(inside, upper, 0.5))
        low, high = law.support()
        return xp.where(inside, n, xp.where(lower == 0, low, xp.where(upper == 0, high, np.nan)))

    x = stop_gradient(points[0])
    inside = (x >= 0) & (x < (np.inf if xp is np else 2.0**TRACED_LEVELS))
    n = xp.where(inside, x // 1, 0)
    if name == "stop_loss":
        known = inside | (x < 0) & (x > -np.inf)
        # Below zero, all of d counts as the fraction.
        loss = law.excess(n, xp.where(known, points[0] - n, 0).astype(law.P.dtype))
        return xp.where(known, loss, xp.where(xp.isinf(x), xp.maximum(-x, 0), np.nan))
    function, below, above = FUNCTIONS[name.replace("pmf", "pdf")]
    result = xp.where(inside, function(law.masses(n)), xp.where(x == np.inf, above, np.nan))
    return xp.where((x < 0) | ((x % 1 > 0) & name.endswith("pmf")), below, result)
