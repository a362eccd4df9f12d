"""The mean and variance of the number of arrivals within a time t.

Both are integrals of exp(Q s) times the arrival rates, where Q is the sum of all the matrices.
Scaling and squaring finds them for a short time and doubles that. The usual closed form inverts
Q - 1 pi, and cancels wherever t is shorter than the process's memory.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from phjax._arrays import (
    Array,
    Points,
    Vector,
    abs,
    batch_max,
    compiled,
    default_float,
    is_traced,
    map_chunks,
    matmul,
    namespace,
    repeat,
    repeat_at_most,
    stop_gradient,
)
from phjax.linalg._floats import exponent_of, power_of_two
from phjax.models._lowering import device_form, host_form, nan_unless, validate
from phjax.models._matrix import generator
from phjax.models._model import Model
from phjax.models._process_forms import Process
from phjax.models._rules import Rule, holds, real_array

_TERMS = 16
# As many as float32 has room for, and as the host's float64 has.
_MOST_DOUBLINGS, _MOST_ON_HOST = 120, 1000


def of_windows(process: Model, t: ArrayLike, formula: Callable[..., Array]) -> jax.Array:
    """`formula` for a user's process and lengths, on the host unless either is traced."""
    lengths = real_array("t", t, 0, time=True, leading=True)
    message = "t" + "{at}" * bool(lengths.ndim) + " is {value}; it must be finite and not negative"
    holds([Rule(_is_length(lengths), lengths, message)])
    if is_traced(process, lengths):
        return _of_traced_windows(process, lengths, formula, validate(process))
    with np.errstate(all="ignore"):
        return jnp.asarray(formula(host_form(process), lengths.astype(float)), default_float())


def _is_length(t: Array) -> Array:
    return (t >= 0) & (t < np.inf)


@compiled(2, 3)
def _of_traced_windows(
    process: Model, t: Array, formula: Callable[..., Array], validated: bool
) -> Array:
    form, valid = device_form(process, validated)
    lengths = jnp.where(_is_length(t), t, 0).astype(default_float())
    return nan_unless(valid & _is_length(t), formula(form, lengths))


def count_mean(process: Process, t: Points) -> Points:
    return process.rate() * t


def count_variance(process: Process, t: Points) -> Points:
    """rate t + 2 times the integral of (t - s) c(s), where c is the covariance density."""
    shares, after_arrival = process.time_shares(), process.stationary()

    def of_chunk(t: Points) -> Points:
        # c is the rate times this. Their product would leave float32 in a far time unit.
        excess = matmul(_averages(process, t, shares)[1], after_arrival)
        return count_mean(process, t) * (1 + 2 * t * excess)

    return map_chunks(of_chunk, max(2**18 // process.size**2, 1), t) if t.size else t


def expected_arrivals(process: Process, t: Array) -> Array:
    """From the process's own start. It needs no stationary vector."""
    start = process.start()
    return t * matmul(_averages(process, t.reshape(1), 0 * start)[0][0], start)


def _averages(process: Process, t: Points, shares: Vector) -> tuple[Array, Array]:
    """The integrals over s in (0, 1) of r(t s) and (1 - s) r(t s), with a row for each t.

    r(t) is the arrival rate at t from each phase, less its mean under `shares`.
    """
    xp, rates = namespace(process, t), process.chain().exits
    Q = generator(process.matrices.sum(0), 0 * rates)
    needed = exponent_of(stop_gradient(abs(Q).sum(-1).max() * t)) + 2
    most = _MOST_ON_HOST if xp is np else _MOST_DOUBLINGS
    doublings: Any = xp.clip(needed.max(), 0, most).astype(np.int32)
    doublings = int(doublings) if xp is np else batch_max(doublings)
    small = Q * t[:, None, None] * power_of_two(xp.asarray(-doublings, Q.dtype))
    identity = xp.eye(process.size, dtype=Q.dtype)

    def centred(columns: Array) -> Array:
        # Rounding along the ones would never decay, and would grow as t squared.
        return columns - matmul(shares, columns)[..., None]

    # The sum of small**k / (k + 2)!, from which the other two series follow.
    def add_term(i: Any, total: Array) -> Array:
        return (identity + matmul(small, total)) / (_TERMS - i)

    twice = repeat(_TERMS - 1, add_term, 0 * small)
    once = identity + matmul(small, twice)

    def double(_: Any, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        moves, once, twice = state
        squared = matmul(moves, moves)
        return (
            squared / squared.sum(-1, keepdims=True),
            centred(once + matmul(moves, once)) / 2,
            centred(twice + once + matmul(moves, twice)) / 4,
        )

    column = centred(rates[:, None])
    first = identity + matmul(small, once), matmul(once, column), matmul(twice, column)
    _, once, twice = repeat_at_most(doublings, most, double, first)
    reached = xp.where(needed <= most, 1, np.nan)[:, None]
    return once[..., 0] * reached, twice[..., 0] * reached
