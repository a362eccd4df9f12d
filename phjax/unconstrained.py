"""Phase-type laws from free real arrays, for optimisers and neural networks.

A gradient step on `alpha` and `A` can leave the valid laws. Train a `Free` instead: `random` or
`from_phase_type` gives a start, and `to_phase_type` turns any finite values into a law.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from phjax._arrays import (
    Array,
    abs,
    compiled,
    default_float,
    is_traced,
    namespace,
    stop_gradient,
    with_gradient_of,
)
from phjax._errors import Refusal
from phjax._streams import check_key
from phjax.linalg._floats import accurate_sum
from phjax.models import Distribution, PhaseType
from phjax.models._batch import common_axes
from phjax.models._distribution import host_chain
from phjax.models._lowering import host_form
from phjax.models._rules import Rule, enforce, real_array
from phjax.sampling._arguments import whole_number

__all__ = ["Free", "from_phase_type", "random", "to_phase_type"]

# Between these rates of leaving a phase, means and draws are finite in float32.
_SLOWEST, _FASTEST = 1e-12, 1e12
# Random rates spread around the inverse of their mean, and must stay within that range.
_LONGEST_MEAN = 1e9
# An exit rate is a row's sum, so below this many roundings of the row it would be lost.
_LEAST_EXIT = 4
_NEGLIGIBLE = 1e-30


class Free(NamedTuple):
    """The unconstrained parameters of a law with n phases, as a pytree.

    Any finite values are valid. An entry of `-inf` is an exact zero with no gradient.

    Attributes:
        logits: Their softmax is `alpha`. The shape is `(..., n)`, or `(..., n + 1)` with an atom at
            zero as the last entry.
        log_rates: The logarithm of the rate from phase i to phase j, and on the diagonal of the
            exit rate, of shape `(..., n, n)`.

    Example:
        >>> import numpy as np, phjax
        >>> free = phjax.unconstrained.Free(np.zeros(2), np.zeros((2, 2)))
        >>> phjax.unconstrained.to_phase_type(free).A.tolist()
        [[-2.0, 1.0], [1.0, -2.0]]
    """

    logits: Array  # of alpha: n entries, or n + 1 with an atom at zero as the last
    log_rates: Array  # n by n: from phase i to phase j, and on the diagonal to absorption


def to_phase_type(free: Free) -> PhaseType:
    """Turn free arrays into a valid law, under `jit`, `vmap` and `grad` too.

    To stay valid, rates are held within bounds, beyond which they have no gradient. A rate is at
    most 1e12, and a phase is left at a rate of at least 1e-12. An exit rate is at least 1e-24 of
    the largest rate, and 5e-7 of its row's other rates (9e-16 in float64).

    Args:
        free: A `Free`, or the pair `(logits, log_rates)`. Leading axes, such as those of a
            network's output, broadcast.

    Returns:
        A `PhaseType`, which is a batch if there are leading axes.

    Raises:
        ValueError: If the two shapes do not belong together.

    Example:
        >>> import numpy as np, phjax
        >>> phjax.unconstrained.to_phase_type((np.zeros((5, 2)), np.zeros((2, 2)))).batch_shape
        (5,)
    """
    if not isinstance(free, tuple | list) or len(free) != 2:
        raise Refusal(f"free must be Free(logits, log_rates); got {type(free).__name__}")
    logits, log_rates = _logarithms("logits", free[0], 1), _logarithms("log_rates", free[1], 2)
    if log_rates.ndim == logits.ndim == 2 and 1 in logits.shape:
        logits = logits.ravel()  # as the constructors read it
    size = log_rates.shape[-1]
    if log_rates.shape[-2] != size or logits.shape[-1] not in (size, size + 1):
        raise Refusal(
            "log_rates must be n by n, and logits have n entries, or n + 1 for an atom at zero; "
            f"got shapes {log_rates.shape} and {logits.shape}"
        )
    common_axes({"logits": logits.shape[:-1], "log_rates": log_rates.shape[:-2]})
    return PhaseType.batch(*_alpha_and_matrix(logits, log_rates))


def from_phase_type(model: Distribution, *, zero: float = _NEGLIGIBLE) -> Free:
    """Find the free arrays of a law, so that training can start from it.

    Args:
        model: A concrete phase-type law of any class. An atom at zero gets a logit of its own.
        zero: A zero has no logarithm, so it becomes this share of `alpha` or of its row's rates.
            The default keeps the law, and training hardly moves such entries. About 1e-3 changes
            the law a little, and lets training use every transition. 0 gives `-inf`, so that a
            Coxian stays Coxian; that works with SGD and Adam, but not with weight decay or L-BFGS.

    Returns:
        A `Free`.

    Raises:
        ValueError: If `zero` is outside [0, 1), or the bounds of `to_phase_type` would move the
            mean by more than 0.1%.

    Example:
        >>> import phjax
        >>> free = phjax.unconstrained.from_phase_type(phjax.HyperErlang([1], [2], [4]))
        >>> round(float(phjax.unconstrained.to_phase_type(free).mean()), 3)
        0.5
    """
    if not 0 <= zero < 1:
        raise Refusal(f"zero must be at least 0 and less than 1; got {zero!r}")
    alpha, atom, A, exits = host_chain(model)
    probs = np.append(alpha, atom) if atom > 0 else alpha
    rates: Array = np.where(np.eye(len(A), dtype=bool), exits, A)
    signed = " is {value}, so the model is not in phase-type form; try transform.to_monocyclic"
    enforce(
        [Rule(x >= 0, x, name + signed) for name, x in [("alpha{at}", alpha), ("rate {at}", rates)]]
    )

    def logarithms(zero: float) -> Free:
        with np.errstate(divide="ignore"):
            logits = np.log(np.where(probs > 0, probs, zero))
            log_rates = np.log(np.where(rates > 0, rates, -zero * A.diagonal()[:, None]))
        return Free(jnp.asarray(logits), jnp.asarray(log_rates))

    with jax.ensure_compile_time_eval():
        kept = host_form(to_phase_type(logarithms(min(zero, _NEGLIGIBLE)))).moment(1)
    mean = host_form(model).moment(1)
    if mean > 0 and abs(kept - mean) > 1e-3 * mean:
        raise Refusal(
            f"free arrays in {default_float()} would change the model's mean from {mean:.6g} to "
            f"{kept:.6g}. Choose a time unit with rates between {_SLOWEST:g} and {_FASTEST:g}, and "
            "for a chain of very many jumps use float64 (jax_enable_x64)"
        )
    return logarithms(zero)


def random(key: jax.Array, size: int, *, mean: Any = 1.0, atom: bool = False) -> Free:
    """Draw a start for training. It is random since phases that began equal would stay equal.

    Args:
        key: A JAX key.
        size: The number of phases.
        mean: The mean of the law, between 1e-9 and 1e9.
        atom: Whether the law has an atom at zero.

    Returns:
        A `Free`.

    Raises:
        ValueError: If `size` is not a positive whole number, or `mean` is out of range.

    Example:
        >>> import jax, phjax
        >>> free = phjax.unconstrained.random(jax.random.key(0), 2, mean=3.0)
        >>> round(float(phjax.unconstrained.to_phase_type(free).mean()), 3)
        3.0
    """
    check_key(key)
    size = whole_number("size", size, 1)
    mean = real_array("mean", mean, 0, time=True)
    if not is_traced(mean):
        message = (
            f"mean is {{value}}; it must lie between {1 / _LONGEST_MEAN:g} and {_LONGEST_MEAN:g}"
        )
        enforce([Rule((mean >= 1 / _LONGEST_MEAN) & (mean <= _LONGEST_MEAN), mean, message)])
    noise = jax.random.normal(key, (size + 1, size + 1))
    free = Free(noise[-1, : size + bool(atom)], noise[:-1, :-1])
    return free._replace(log_rates=free.log_rates + jnp.log(to_phase_type(free).mean() / mean))


def _logarithms(name: str, value: Any, ndim: int) -> Array:
    array = real_array(name, value, ndim, leading=True)
    if not is_traced(array):
        enforce([Rule(array < np.inf, array, name + "{at} is {value}; it must be finite or -inf")])
    xp = namespace(array)
    # Differences of these stay finite, in float32 too.
    return xp.where(xp.isfinite(array), xp.clip(array, -1e30, 1e30), array).astype(default_float())


@compiled()
def _alpha_and_matrix(logits: jax.Array, log_rates: jax.Array) -> tuple[jax.Array, jax.Array]:
    size = log_rates.shape[-1]
    weights = jnp.exp(logits - stop_gradient(logits.max(-1, keepdims=True)))
    alpha = weights[..., :size] / _total(weights)[..., None]

    diagonal = np.eye(size, dtype=bool)
    rates = jnp.exp(jnp.minimum(log_rates, math.log(_FASTEST)))
    moves = jnp.where(diagonal, 0, rates)
    moving = _total(moves)
    least = _LEAST_EXIT * float(np.finfo(rates.dtype).eps) * moving
    least = jnp.maximum(least, _SLOWEST / _FASTEST * rates.max((-2, -1))[..., None])
    closed = log_rates.diagonal(0, -2, -1) == -np.inf
    least = jnp.where(closed, 0, jnp.maximum(least, _SLOWEST - moving))
    leaving = moving + jnp.maximum(rates.diagonal(0, -2, -1), least)
    return alpha, jnp.where(diagonal, -leaving[..., None], moves)


def _total(terms: Array) -> Array:
    # The error of a plain sum would pass for an atom or an exit rate.
    return with_gradient_of(accurate_sum(stop_gradient(terms)), terms.sum(-1))
