"""What makes parameters valid. One rule gives the error, or under tracing NaN and a check."""

from collections.abc import Callable, Iterable, Iterator
from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import checkify
from scipy import sparse

from phjax._arrays import Array, Scalar, abs, is_traced, namespace, stop_gradient
from phjax._errors import BrokenRule, Refusal, WrongShape
from phjax._measured import in_seconds
from phjax.models._rounding import PRINTED as PRINTED
from phjax.models._rounding import rounding_hint, within_rounding

FLOAT32_RANGE = (1e-30, 1e30)
FLOAT32_LOST = 1e-36
LARGEST_ORDER = 10**9
_BEYOND_FLOAT32 = " is {value}; float32 holds 1e-30 to 1e+30 only. Change the time unit"


class Rule(NamedTuple):
    """`message` may hold {at}, the first index where `ok` fails, and {value}, `values` there."""

    ok: Array | np.bool_ | bool
    values: Scalar
    message: str
    mend: Callable[[], str] | None = None  # a diagnosis that needs concrete values


ArgumentRules = Callable[[str, Array], Iterator[Rule]]


def enforce(rules: Iterable[Rule]) -> None:
    with np.errstate(all="ignore"):
        for rule in rules:
            if not np.all(rule.ok):
                at = np.unravel_index(np.argmin(rule.ok), np.shape(rule.ok))
                value = f"{np.asarray(rule.values)[at]:.9g}"
                message = rule.message.format(at=[int(i) for i in at], value=value)
                raise BrokenRule(message + (rule.mend() if rule.mend else ""))


def all_hold(rules: Iterable[Rule]) -> jax.Array:
    """Whether traced parameters are valid. Under `checkify` a broken rule gives its message."""
    # Masks of one shape are joined first, so that each array is read in one pass.
    joined: dict[tuple[int, ...], jax.Array] = {}
    for rule in rules:
        ok, values = jnp.atleast_1d(rule.ok), jnp.atleast_1d(stop_gradient(rule.values))
        first = jnp.argmin(ok.ravel())
        details = {
            "at": jnp.stack(jnp.unravel_index(first, ok.shape)),
            "value": values.ravel()[first],
        }
        named = {name: detail for name, detail in details.items() if f"{{{name}}}" in rule.message}
        checkify.debug_check(ok.all(), rule.message, **named)
        joined[ok.shape] = ok & joined.get(ok.shape, True)
    return reduce(jnp.logical_and, map(jnp.all, joined.values()), jnp.array(True))


def holds(rules: Iterable[Rule], valid: Any = None) -> jax.Array | None:
    """Enforce the concrete rules, and join the traced ones to `valid`. None stands for true."""
    for rule in rules:
        if not is_traced(rule.ok):
            enforce([rule])
        else:
            valid = all_hold([rule]) & (True if valid is None else valid)
    return valid


def real_array(
    name: str, value: Any, ndim: int, time: bool = False, leading: bool = False
) -> Array:
    """An argument as a float array: a tracer, or a read-only NumPy copy that loses no digit.

    A `time` may be given as durations. With `leading`, further axes are those of a batch.
    """
    value = in_seconds(name, value) if time else value
    value = value.toarray() if sparse.issparse(value) else value
    try:
        array: Any = jnp.asarray(value) if is_traced(value) else np.array(value)
        if array.dtype == object and all(map(_is_number, array.flat)):
            array = array.astype(float)
    except (TypeError, ValueError) as error:
        raise Refusal(
            f"{name} is not an array of numbers; do all its rows have one length?"
        ) from error
    if array.dtype.kind == "c":
        raise Refusal(f"{name} is complex; pass its real part if the rest is only rounding")
    if not (jnp.issubdtype(array.dtype, jnp.floating) or array.dtype.kind in "iu"):
        raise Refusal(f"{name} must hold real numbers; got {value!r:.80}")
    if np.ma.is_masked(value):
        raise Refusal(f"{name} has masked entries; fill them first")
    batch = max(0, array.ndim - ndim) if leading else 0
    if 0 in array.shape[batch:]:
        raise Refusal(f"{name} is empty; it needs at least one entry")
    if ndim == 1 and array.ndim == 2 and 1 in array.shape and not leading:
        array = array.reshape(-1)
    if array.ndim == 0:
        array = array.reshape((1,) * ndim)
    if array.ndim - batch != ndim:
        kind = {0: "a number", 1: "a vector", 2: "a matrix"}.get(ndim, f"{ndim}-dimensional")
        hint = ". For a batch of laws use the class's .batch" if array.ndim > ndim else ""
        raise WrongShape(f"{name} must be {kind}; got shape {array.shape}", hint)
    if is_traced(array):
        return array if array.dtype == np.float32 else array.astype(float)
    array = array.astype(np.float32 if array.dtype == np.float32 else np.float64, copy=False)
    array.flags.writeable = False
    return array


def _is_number(entry: Any) -> bool:
    return hasattr(entry, "__float__") and not isinstance(entry, np.timedelta64 | np.datetime64)


def whole_orders(orders: Any) -> tuple[int, ...]:
    if is_traced(orders):
        raise Refusal("orders is static and cannot be traced; pass it as Python integers")
    try:
        array = real_array("orders", orders, 1)
    except WrongShape as error:
        raise WrongShape(error.cause, ". The laws of a batch share their orders") from None
    whole = (array >= 1) & (array <= LARGEST_ORDER) & (array == np.floor(array))
    enforce([Rule(whole, array, "orders{at} is {value}; an order is a whole number from 1 to 1e9")])
    return tuple(int(order) for order in np.ravel(orders))


def same_length(**vectors: Any) -> None:
    (first, length), *others = ((name, len(vector)) for name, vector in vectors.items())
    for name, other in others:
        if other != length:
            raise Refusal(f"{first} has {length} entries but {name} has {other}; they must agree")


def finite(name: str, array: Array) -> Iterator[Rule]:
    at = "{at}" if array.ndim else ""
    yield Rule(
        namespace(array).isfinite(array), array, name + at + " is {value}; it must be finite"
    )
    if is_traced(array) and array.dtype == np.float32:
        yield Rule(abs(array) <= FLOAT32_RANGE[1], array, name + at + _BEYOND_FLOAT32)


def bound(name: str, array: Array) -> Iterator[Rule]:
    """An end of an interval, which may be infinite."""
    yield from finite(name, namespace(array).where(abs(array) == np.inf, 0, array))


def positive(name: str, array: Array) -> Iterator[Rule]:
    yield from finite(name, array)
    yield Rule(array > 0, array, name + "{at} is {value}; it must be positive")
    if is_traced(array) and array.dtype == np.float32:
        yield Rule(array >= FLOAT32_RANGE[0], array, name + "{at}" + _BEYOND_FLOAT32)


def chances(name: str, array: Array) -> Iterator[Rule]:
    yield from finite(name, array)
    yield Rule((array >= 0) & (array <= 1), array, name + "{at} is {value}; it must lie in [0, 1]")


def sums_to_at_most_one(name: str, array: Array) -> Iterator[Rule]:
    yield from finite(name, array)
    total = array.sum()
    yield Rule(
        (total <= 1) | within_rounding(array, total - 1, 1.0),
        total,
        name + " sums to {value}, which is more than 1; divide it by its sum",
        lambda: rounding_hint(array, total - 1),
    )


def probabilities(name: str, array: Array) -> Iterator[Rule]:
    yield from finite(name, array)
    message = "{at} is {value}; a probability cannot be negative. MatrixExponential takes signs"
    yield Rule(array >= 0, array, name + message)
    yield from sums_to_at_most_one(name, array)
