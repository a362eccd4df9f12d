"""Lets one formula serve NumPy (float64, on the host, no compilation) and JAX (traceable)."""

import builtins
from collections.abc import Callable
from functools import partial
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Bool, Float
from numpy.typing import ArrayLike

from phjax._xla import FEW_LANES, Size, across_cores, by_platform, computed_once, on_cpu
from phjax._xla import Function as Function
from phjax._xla import with_usual_promotion as with_usual_promotion

# A NumPy or a JAX array; `namespace` tells which.
Array: TypeAlias = jax.Array | np.ndarray
Scalar: TypeAlias = Array | float
Vector: TypeAlias = Float[Array, "phases"]
Matrix: TypeAlias = Float[Array, "phases phases"]
Matrices: TypeAlias = Float[Array, "count phases phases"]
Points: TypeAlias = Float[Array, "*points"]
Mask: TypeAlias = Bool[Array, "*points"]
# What a user may pass for an array.
ArrayInput: TypeAlias = ArrayLike | jax.Array

State = TypeVar("State")
# The same kind of array in and out.
Same = TypeVar("Same", bound=Array)

# mypy finds no type for the builtin's result on a union.
abs: Callable[[Array], Array] = builtins.abs  # type: ignore[assignment]

# Up to this length, written-out sums and selects beat matrix products and gathers.
SHORT = 8


def namespace(*trees: Any) -> Any:
    """`jax.numpy` if any leaf is a JAX array, else `numpy`."""
    return jnp if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(trees)) else np


def is_traced(*trees: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def default_float() -> np.dtype:
    return np.dtype(jax.dtypes.canonicalize_dtype(float))


def compiled(*static: int) -> Callable[[Callable[..., Any]], Any]:
    """`jax.jit` with these static arguments."""
    return lambda function: jax.jit(with_usual_promotion(function), static_argnums=static)


def stop_gradient(tree: State) -> State:
    return tree if namespace(tree) is np else lax.stop_gradient(tree)


def with_gradient_of(value: Array, formula: Array) -> Array:
    """`value`, a clipped or more accurate `formula`, differentiated as `formula` is."""
    if namespace(formula) is np:
        return value
    return stop_gradient(value) + (formula - stop_gradient(formula))


def matmul(a: Array, b: Array) -> Array:
    """At full precision: accelerators round the factors to fewer bits by default."""
    return a @ b if namespace(a, b) is np else jnp.matmul(a, b, precision="highest")


def set_at(array: Array, index: Any, value: Scalar) -> Array:
    """`array[index] = value`. A NumPy array is changed in place."""
    if isinstance(array, np.ndarray):
        array[index] = value
        return array
    return array.at[index].set(value)


def set_slice(array: Array, position: Any, value: Scalar, axis: int = 0) -> Array:
    """`set_at` for one position along an axis. It checks no bounds, and so compiles sooner."""
    if namespace(array) is np:
        return set_at(array, (slice(None),) * axis + (position,), value)
    row = jnp.broadcast_to(value, array.shape[:axis] + array.shape[axis + 1 :])
    return lax.dynamic_update_index_in_dim(
        array, row.astype(array.dtype), position, axis, allow_negative_indices=False
    )


def gather(table: Any, index: Same) -> Same:
    """`table[index]` for a flat table and indices known to be in bounds."""
    if namespace(table, index) is np:
        return table[index]
    if len(table) > SHORT:
        entries: Any = jnp.asarray(table).at[index]
        return entries.get(mode="promise_in_bounds", wrap_negative_indices=False)
    found: Any = jnp.broadcast_to(table[0], jnp.shape(index))
    for position in range(1, len(table)):
        found = jnp.where(index == position, table[position], found)
    return found


def stored(x: Same) -> Same:
    """`x`, which a CPU makes in a pass of its own: for several uses, or to index a gather."""
    return x if namespace(x) is np or x.size < FEW_LANES else on_cpu(computed_once, x)


@custom_vmap
def batch_max(x: jax.Array) -> jax.Array:
    """The largest entry of an integer or boolean array, over any `vmap` around it too.

    A loop bound that differs within a batch makes JAX mask the whole state in every round. Use
    this where running further is harmless.
    """
    return jnp.max(x)


@batch_max.def_vmap
def _batch_max_rule(size: int, batched: Any, x: jax.Array) -> tuple[jax.Array, bool]:
    return batch_max(x if size else jnp.zeros((), x.dtype)), False


def repeat_while(
    unfinished: Callable[[State], Array], step: Callable[[State], State], state: State
) -> State:
    """Step until no entry is `unfinished`. A step must leave finished entries as they are."""
    if namespace(state) is jnp:
        return lax.while_loop(
            lambda s: across_cores(batch_max(jnp.any(unfinished(s))), s), step, state
        )
    while np.any(unfinished(state)):
        state = step(state)
    return state


def repeat(count: Any, step: Callable[[Any, State], State], state: State) -> State:
    """`lax.fori_loop` from zero, or the same loop in Python."""
    if namespace(count, state) is jnp:
        return lax.fori_loop(0, count, lambda i, s: step(across_cores(i, s), s), state)
    for i in range(count):
        state = step(i, state)
    return state


def repeat_at_most(
    count: Any, most: int, step: Callable[[Any, State], State], state: State
) -> State:
    """`repeat` for a traced `count` of at most `most`, in a form that reverse mode takes."""
    if namespace(count) is np:
        return repeat(count, step, state)

    # With the branch inside the checkpoint, what `step` closes over is not kept once a round.
    @partial(jax.checkpoint, prevent_cse=False)
    def step_if_due(i: Any, state: State) -> State:
        return lax.cond(i < count, partial(step, i), lambda same: same, state)

    return repeat(most, step_if_due, state)


def map_chunks(function: Callable[..., Any], size: Size | int, *arrays: Array) -> Any:
    """An elementwise `function` of equally shaped arrays, `size` entries at a time.

    Intermediates stay in the cache, and reverse mode keeps those of one chunk only.
    """
    shape, count = arrays[0].shape, arrays[0].size
    flat = [array.reshape(-1) for array in arrays]

    def in_chunks_of(size: int) -> Any:
        if count <= size:
            results = function(*flat)
        elif namespace(arrays) is np:
            parts = [function(*(a[i : i + size] for a in flat)) for i in range(0, count, size)]
            results = jax.tree.map(lambda *pieces: np.concatenate(pieces), *parts)
        else:
            rows = [jnp.pad(a, (0, -count % size), mode="edge").reshape(-1, size) for a in flat]
            results = lax.map(jax.checkpoint(lambda row: function(*row), prevent_cse=False), rows)
        return jax.tree.map(lambda result: result.reshape(-1)[:count].reshape(shape), results)

    if namespace(arrays) is np:
        return in_chunks_of(size.cpu if isinstance(size, Size) else size)
    return by_platform(in_chunks_of, size, count)
