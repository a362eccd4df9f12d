"""What XLA needs to run the kernels fast: loop sizes by platform, and ways round its habits.

Nothing here changes a result beyond rounding. Each entry names the versions of JAX that need it;
0.10 and 0.12 were measured. No other module tests the version of JAX or the platform.
"""

from collections.abc import Callable
from functools import partial, reduce, wraps
from typing import Any, NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import custom_vmap
from jax.flatten_util import ravel_pytree

Tree = TypeVar("Tree")
Function = TypeVar("Function", bound=Callable[..., Any])

_BEFORE_0_11 = jax.__version_info__ < (0, 11)


class Size(NamedTuple):
    """How many lanes a loop carries at once.

    A CPU wants their state in its cache. An accelerator runs the rounds of a loop in turn too, and
    wants as many lanes as its memory allows.
    """

    cpu: int
    accelerator: int


# Samples of a kernel with loops.
CHUNK = Size(2**13, 2**20)
# The same for a state of one number a sample, where only long passes repay sharing between cores.
LIGHT_CHUNK = Size(2**16, 2**22)
# Samples of a kernel with few or no loops, each of whose passes is shared between the cores.
PASS = Size(2**18, 2**30)
# The same where the passes wait for main memory, and the cache has nothing to give.
UNCACHED_PASS = Size(2**20, 2**30)
# Lanes that take a new sample as they finish. Each should see many, or most would end up idle.
REFILLED = Size(2**12, 2**17)
# The same for one sample from each of many laws, which are seldom as many as the samples of one.
REFILLED_LAWS = Size(2**11, 2**17)
# Numbers that the laws of a batch hold at once.
LAW_NUMBERS = 2**24
# Paths, or segments of them, whose derivatives are carried at once.
PATH_LANES = 2**11
# Fewer lanes than this do not repay a pass of their own.
FEW_LANES = 2**9
# Fewer lanes than this do not repay sharing a light pass between the cores, nor picking some out.
MANY_LANES = 2**14
# The sizes of matrix, and the least count of them, that repay moving `vmap`'s axis to the end.
_LANE_NUMBERS, _LANE_LAWS = (2**6, 2**10), 2**11
_LANES_A_CHUNK = 3 * 64


def size_for(cpu: int, numbers: int) -> Size:
    """For lanes that each hold this many numbers: 2**22 in all on an accelerator."""
    return Size(cpu, max(cpu, whole_vectors(2**22 // max(numbers, 4))))


def refilled_rows(count: int, numbers: int) -> Size:
    """For refilled lanes that each sum a row of this many numbers, and draw `count` in all.

    More lanes share a pass better between the cores, while each still sees several samples.
    """
    lanes = min(MANY_LANES, count // 8, 2**19 // numbers)
    return REFILLED._replace(cpu=max(REFILLED.cpu, lanes))


def small_matrices(numbers: int) -> Size:
    """For lanes that each hold a matrix of this many numbers, and read it again at every step.

    A CPU gets an odd multiple of 64: rows a power of two apart would compete for cache lines. With
    twice as many, JAX 0.10 would share each step between the cores, and wait longer than it works.
    """
    lanes = min(max(2**16 // numbers, 1), 2**10)
    return Size(lanes if lanes < 64 else (lanes // 64 | 1) * 64, max(2**22 // numbers, 1))


def whole_vectors(lanes: int) -> int:
    """`lanes`, rounded up: a CPU kernel that two cores cannot share evenly may run scalar."""
    return lanes if lanes < FEW_LANES else lanes + -lanes % 64


def by_platform(run: Callable[[int], Tree], size: Size | int, count: int) -> Tree:
    """`run(lanes)` for `count` items, with the lanes of the platform being compiled for.

    That is known only after tracing, so both are traced where they differ. A plain number is the
    size for a CPU, of which an accelerator takes 16 times as many.
    """
    size = size if isinstance(size, Size) else Size(size, 16 * size)
    cpu, accelerator = (min(lanes, count) for lanes in size)
    if cpu == accelerator:
        return run(cpu)
    return lax.platform_dependent(cpu=lambda: run(cpu), default=lambda: run(accelerator))


def on_cpu(step: Callable[[Tree], Tree], tree: Tree) -> Tree:
    """`step(tree)` when compiling for a CPU, and elsewhere `tree`."""
    return lax.platform_dependent(tree, cpu=step, default=lambda same: same)


def opaque(tree: Tree) -> Tree:
    """`tree`, with its value and its origin hidden from the simplifier (all versions)."""
    return lax.optimization_barrier(tree)


def computed_once(tree: Tree) -> Tree:
    """`tree`, kept in memory (all versions).

    XLA takes random bits for cheap, and makes them anew for each use. And on a CPU without
    AVX-512, LLVM computes all that leads up to the index of a gather one lane at a time, unless
    the index comes from memory.
    """
    if not _BEFORE_0_11:
        return opaque(tree)
    # JAX 0.10 fuses across a barrier, but not across a branch.
    nothing = partial(jax.tree.map, jnp.zeros_like, tree)
    return lax.cond(opaque(True), lambda: tree, nothing)


def laid_out(array: jax.Array) -> jax.Array:
    """`array`, kept in memory in row-major order, where XLA would transpose it for each use."""
    # A kernel with a flat result would divide to find each entry, so the array is stored first.
    return computed_once(computed_once(array).ravel()).reshape(array.shape)


def lanes_under_vmap(function: Callable[..., Any], *arrays: jax.Array) -> jax.Array:
    """`function(*arrays)`, for a function of small matrices that also takes a last axis of lanes.

    `vmap` puts its axis first, and leaves a CPU short rows to vectorise (all versions). Here it
    comes last, a cacheful at a time. The call must not be differentiated.
    """
    numbers = arrays[0].size
    if not _LANE_NUMBERS[0] <= numbers <= _LANE_NUMBERS[1] or jax.device_count() > 1:
        return function(*arrays)
    run = custom_vmap(with_usual_promotion(function))

    def in_chunks(*given: jax.Array) -> jax.Array:
        count, lanes = len(given[0]), _LANES_A_CHUNK

        def fill(chunk: jax.Array, results: jax.Array) -> jax.Array:
            # The last chunk overlaps the one before, so nothing is padded or copied.
            begin = jnp.minimum(chunk * lanes, count - lanes)
            parts = (lax.dynamic_slice_in_dim(x, begin, lanes) for x in given)
            found = computed_once(function(*(laid_out(jnp.moveaxis(x, 0, -1)) for x in parts)))
            return lax.dynamic_update_slice_in_dim(results, jnp.moveaxis(found, -1, 0), begin, 0)

        empty = jnp.zeros_like(jax.eval_shape(jax.vmap(function), *given))
        return lax.fori_loop(0, -(-count // lanes), fill, empty)

    @run.def_vmap
    @with_usual_promotion
    def run_batch(size: int, batched: Any, *given: jax.Array) -> Any:
        mapped = jax.vmap(function, [0 if own else None for own in batched], axis_size=size)
        unsharded = all(jax.typeof(x).sharding.mesh.empty for x in given)
        # An exported function may have a symbolic size.
        if isinstance(size, int) and size >= _LANE_LAWS and all(batched) and unsharded:
            return lax.platform_dependent(*given, cpu=in_chunks, default=mapped), True
        return mapped(*given), True

    return run(*arrays)


def as_pairs(first: jax.Array, second: jax.Array) -> jax.Array:
    """The bits of two 32-bit arrays as one complex array, which is only to be stored and read.

    A CPU kernel has one result (all versions), so two arrays take two passes, and each repeats
    what they share. uint64 would need x64, and would halve the lanes of a vector instruction.
    """
    return lax.complex(first.view(np.float32), second.view(np.float32))


def from_pairs(pairs: jax.Array, first: Any, second: Any) -> tuple[jax.Array, jax.Array]:
    """What `as_pairs` was given, from the two dtypes."""
    return pairs.real.view(first), pairs.imag.view(second)


def computed_together(first: jax.Array, second: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Two 32-bit arrays, which a CPU makes in one pass and keeps in memory."""

    def stored(both: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        return from_pairs(computed_once(as_pairs(*both)), first.dtype, second.dtype)

    return on_cpu(stored, (first, second))


def log_in_vectors(x: jax.Array) -> jax.Array:
    """The logarithm of positive normal floats, with no gradient.

    For float64 a CPU calls the C library, one lane at a time (all versions).
    """

    def by_series(x: jax.Array) -> jax.Array:
        # x = m 2**e with m between the roots of 1/2 and 2, and log m = 2 artanh s.
        bits = x.view(np.int64)
        e = (bits - np.sqrt(0.5).view(np.int64)) >> 52
        m = (bits - (e << 52)).view(np.float64)
        s = (m - 1) / (m + 1)
        series = reduce(lambda total, k: total * (s * s) + 2 / k, range(19, 0, -2), 2 / 21)
        return e.astype(np.int32).astype(x.dtype) * np.log(2) + s * series

    if x.dtype != np.float64:
        return jnp.log(x)
    return lax.platform_dependent(x, cpu=by_series, default=jnp.log)


def across_cores(counter: Any, state: Any, least: int = MANY_LANES) -> Any:
    """A loop's `counter`, such that a loop whose `state` has `least` lanes may use every core.

    JAX 0.12 compiles a loop as one function for one core, however long its passes are, unless it
    holds an operation that needs the runtime. A sort is the cheapest of those.
    """
    lanes = max((np.shape(leaf)[-1] for leaf in jax.tree.leaves(state) if np.ndim(leaf)), default=0)
    if _BEFORE_0_11 or lanes < least:
        return counter
    return on_cpu(lambda number: lax.sort(jnp.stack([number, number]))[0], counter)


def with_usual_promotion(function: Function) -> Function:
    """For a function that JAX traces: a user's stricter promotion rules are for their own code."""

    @wraps(function)
    def relaxed(*arguments: Any, **options: Any) -> Any:
        with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
            return function(*arguments, **options)

    return cast(Function, relaxed)


def as_one_kernel(loop: Callable[..., Any], wanted: bool) -> Callable[..., Any]:
    """`loop`, compiled for the CPU as one function and not as a launch for each operation.

    Later versions of XLA do that unasked; that of JAX 0.10 only for the very smallest loops, or
    on the hint given here. The loop must use every array of its first argument, close over none,
    and hold no scatter, matrix product, float reduction or collective. `vmap` and several devices
    could make those, and get no hint.
    """
    if not (wanted and _BEFORE_0_11 and jax.device_count() == 1):
        return loop
    # Experimental, so later versions need not have it.
    from jax.experimental.xla_metadata import set_xla_metadata

    @custom_vmap
    def run(used: Any, *arguments: Any) -> Any:
        # That XLA aborts on an unused argument, so all the others of one type travel as one.
        leaves, tree = jax.tree.flatten(arguments)
        types = [leaf.dtype.name for leaf in leaves]
        packs = {
            name: ravel_pytree({i: leaf for i, leaf in enumerate(leaves) if types[i] == name})
            for name in set(types)
        }

        @jax.jit
        def unpacked(used: Any, flat: dict[str, jax.Array]) -> Any:
            parts = {name: packs[name][1](flat[name]) for name in packs}
            own = [parts[name][i] for i, name in enumerate(types)]
            return loop(used, *jax.tree.unflatten(tree, own))

        def hinted(*given: Any) -> Any:
            return set_xla_metadata(unpacked(*given), xla_cpu_small_call=True, inlineable=False)

        flat = {name: pack[0] for name, pack in packs.items()}
        return lax.platform_dependent(used, flat, cpu=hinted, default=unpacked)

    @run.def_vmap
    @with_usual_promotion
    def run_batch(size: int, batched: Any, *arguments: Any) -> Any:
        axes = jax.tree.map(lambda mapped: 0 if mapped else None, tuple(batched))
        results = jax.vmap(loop, axes, axis_size=size)(*arguments)
        return results, jax.tree.map(lambda _: True, results)

    return run
