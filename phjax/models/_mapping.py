"""A function of one law, applied to each law of a batch: in JAX, or in float64 on the host.

Formulas and rules are written for one law. `shape` is that of the batch, and every leaf of a
`tree` begins with those axes.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import NamedSharding

from phjax._arrays import Array, compiled, namespace
from phjax._errors import Refusal
from phjax._xla import LAW_NUMBERS, by_platform, opaque
from phjax.models._rounding import reading_digits
from phjax.models._rules import Rule

Tree = TypeVar("Tree")

# Up to this many laws, NumPy takes them one by one sooner than JAX compiles.
_FEW_LAWS = 32
# Chunks on the host have one size, so that a batch of another length compiles nothing.
_HOST_LAWS, _HOST_NUMBERS = 2**10, 2**19


def laws_at(tree: Tree, shape: tuple[int, ...], index: Any) -> Tree:
    """Each leaf at an `index` into the batch's axes."""
    index = index if isinstance(index, tuple) else (index,)

    def take(leaf: Array) -> Array:
        xp = namespace(leaf, [part for part in index if isinstance(part, jax.core.Tracer)])
        return xp.asarray(xp.asarray(leaf)[*index, *[slice(None)] * (leaf.ndim - len(shape))])

    return jax.tree.map(take, tree)


def each_law(
    function: Callable[..., Any], shape: tuple[int, ...], numbers: int, *trees: Any
) -> Any:
    """Inside `jit`: `vmap` over the batch's axes, a chunk at a time to bound the memory.

    `function` holds about this many `numbers` for one law.
    """
    if not shape:
        return function(*trees)
    if sharding := explicit_sharding(trees, len(shape)):
        # Each device takes its own laws.
        on_block = partial(each_law, function, sharding.shard_shape(shape), numbers)
        mapped = jax.shard_map(
            on_block, mesh=sharding.mesh, out_specs=sharding.spec, check_vma=False
        )
        return mapped(*jax.sharding.reshard(trees, sharding))
    # XLA would work through an argument that the laws share as it compiles, one entry at a time.
    count, flat = math.prod(shape), jax.tree.map(opaque, _flattened(trees, shape))

    def in_chunks_of(size: int) -> Any:
        if count <= size:
            return _mapped(function, *flat)
        chunks = -(-count // size)
        size = -(-count // chunks)
        rows = jax.tree.map(lambda x: _padded(x, size).reshape(chunks, size, *x.shape[1:]), flat)
        results = lax.map(lambda row: jax.vmap(function)(*row), rows)
        return jax.tree.map(lambda x: x.reshape(chunks * size, *x.shape[2:])[:count], results)

    size = max(1, LAW_NUMBERS // numbers)
    return _unflattened(by_platform(in_chunks_of, size, count), shape)


def at_each(
    mapped: Callable[[list[Array]], Any], shape: tuple[int, ...], points: Sequence[Array]
) -> Any:
    """Broadcast equally shaped points against a batch, and set each law up only once.

    `mapped` gets and returns arrays of the batch's axes and one more, which holds a law's points.
    """
    try:
        whole = np.broadcast_shapes(points[0].shape, shape)
    except ValueError:
        raise Refusal(
            f"points of shape {points[0].shape} do not broadcast against batch_shape {shape}; for "
            "every law at every point, give the points trailing axes of length 1, as in x[:, None]"
        ) from None
    xp, own = namespace(points), [axis for axis in range(-len(shape), 0) if shape[axis] != 1]
    moved = [xp.moveaxis(xp.broadcast_to(part, whole), own, range(len(own))) for part in points]
    results = mapped([x.reshape(*shape, math.prod(x.shape[len(own) :])) for x in moved])
    return jax.tree.map(
        lambda x: xp.moveaxis(x.reshape(moved[0].shape), range(len(own)), own), results
    )


def each_on_host(
    function: Callable[..., Any], shape: tuple[int, ...], tree: Any, *static: Any
) -> Any:
    """`function(one, *static)` for each law of a concrete `tree`, as NumPy arrays.

    `function` gets NumPy arrays if the laws are few, and otherwise tracers with x64 on.
    """
    flat, count = _flattened(jax.tree.map(np.asarray, tree), shape), math.prod(shape)
    if 0 < count <= _FEW_LAWS:
        results = []
        for i, place in enumerate(np.ndindex(shape)):
            with np.errstate(all="ignore"), naming(list(place)):
                results.append(function(laws_at(flat, (count,), i), *static))
        return _unflattened(jax.tree.map(lambda *parts: np.stack(parts), *results), shape)
    # JAX keeps its traces, its mesh and x64 for each thread, so a new one is clear of the caller's.
    with ThreadPoolExecutor(1) as thread:
        return _unflattened(thread.submit(_in_float64, function, flat, static).result(), shape)


def check_each(
    check: Callable[..., Any],
    rules: Callable[..., Iterable[Rule]],
    shape: tuple[int, ...],
    tree: Any,
    *static: Any,
) -> None:
    """Name the first law that `check` refuses. Of many, it sees only those that break `rules`."""
    suspects = np.ones(shape, bool)
    if suspects.size > _FEW_LAWS:
        suspects = ~each_on_host(_all_hold, shape, tree, rules, *static)
    for place in np.argwhere(suspects).tolist():
        with naming(place):
            check(laws_at(jax.tree.map(np.asarray, tree), shape, tuple(place)), *static)


@contextmanager
def naming(place: list[int]) -> Iterator[None]:
    """A refusal from within says which law of the batch it is about."""
    try:
        yield
    except Refusal as error:
        raise type(error)(f"law {place} of the batch: " * bool(place) + str(error)) from None


def explicit_sharding(tree: Any, axes: int) -> NamedSharding | None:
    """That of the batch's axes, if any leaf is sharded explicitly."""
    shardings = [jax.typeof(leaf).sharding for leaf in jax.tree.leaves(tree)]
    split = (NamedSharding(s.mesh, jax.P(*s.spec[:axes])) for s in shardings if any(s.spec))
    return max(split, key=lambda sharding: any(sharding.spec), default=None)


def _all_hold(tree: Any, rules: Callable[..., Iterable[Rule]], *static: Any) -> jax.Array:
    with reading_digits():
        return jnp.array([jnp.all(rule.ok) for rule in rules(tree, *static)], bool).all()


def _in_float64(function: Callable[..., Any], flat: Any, static: tuple[Any, ...]) -> Any:
    leaves, cpu = jax.tree.leaves(flat), None
    count, numbers = len(leaves[0]), sum(math.prod(leaf.shape[1:]) for leaf in leaves)
    size = max(1, min(_HOST_LAWS, _HOST_NUMBERS // numbers))
    with suppress(RuntimeError):  # JAX's, where it was told to use an accelerator alone
        cpu = jax.local_devices(backend="cpu")[0]

    def chunk(first: int) -> Any:
        part = jax.tree.map(lambda leaf: _padded(leaf[first : first + size], size), flat)
        return jax.device_get(_vectorised(part, function, static))

    with (
        jax.enable_x64(True),
        jax.default_device(cpu),
        jax.transfer_guard("allow"),
        jax.debug_nans(False),
        jax.debug_infs(False),
    ):
        results = [chunk(first) for first in range(0, max(count, 1), size)]
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *results)


@compiled(1, 2)
def _vectorised(tree: Any, function: Callable[..., Any], static: tuple[Any, ...]) -> Any:
    return _mapped(lambda one: function(one, *static), tree)


def _mapped(function: Callable[..., Any], *flat: Any) -> Any:
    """`vmap`, also over no laws, where that of a `checkify` check would fail."""
    if len(jax.tree.leaves(flat)[0]):
        return jax.vmap(function)(*flat)
    one = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), flat)
    return jax.tree.map(lambda x: jnp.zeros((0, *x.shape), x.dtype), jax.eval_shape(function, *one))


def _padded(array: Array, multiple: int) -> Array:
    """With the last law repeated: it is as valid and as quick as the others."""
    if not (missing := -len(array) % multiple):
        return array
    xp = namespace(array)
    return xp.concatenate([array, xp.broadcast_to(array[-1], (missing, *array.shape[1:]))])


def _flattened(tree: Tree, shape: tuple[int, ...]) -> Tree:
    return jax.tree.map(partial(_reshaped, old=shape, new=(math.prod(shape),)), tree)


def _unflattened(tree: Tree, shape: tuple[int, ...]) -> Tree:
    return jax.tree.map(partial(_reshaped, old=(math.prod(shape),), new=shape), tree)


def _reshaped(leaf: Array, old: tuple[int, ...], new: tuple[int, ...]) -> Array:
    if np.shape(leaf)[: len(old)] != old:
        raise Refusal(
            f"batch_shape is {old}, but one of the model's arrays has shape {np.shape(leaf)}; "
            "build a batch with the class's .batch(...), which broadcasts its arguments"
        )
    return leaf.reshape(new + leaf.shape[len(old) :]) if old != new else leaf
