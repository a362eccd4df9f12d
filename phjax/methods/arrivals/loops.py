"""Ways to run a kernel along paths. None of them changes what a path is."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import custom_vmap
from jax.flatten_util import ravel_pytree

from phjax.arrays import with_usual_promotion
from phjax.methods.arrivals.method import Drawn, Paths
from phjax.streams import Stream

# The random numbers of this many steps are made at once, over all lanes.
_BLOCK = 2**14
# Up to this many paths are quicker one by one than side by side.
_FEW = 8
_MOST_LANES = 2**10
_NEEDS_HINT = jax.__version_info__ < (0, 11)


def as_one_kernel(loop: Callable[..., Any], wanted: bool) -> Callable[..., Any]:
    """`loop`, compiled for the CPU as one function and not as a launch for each operation.

    Later versions of XLA do that unasked; that of JAX 0.10 only for the very smallest loops, or
    on the hint given here. The loop must use every array of its first argument, close over none,
    and hold no scatter, matrix product, float reduction or collective. `vmap` and several devices
    could make those, and get no hint.
    """
    if not (wanted and _NEEDS_HINT and jax.device_count() == 1):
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


def in_groups(kernel: Callable[[Paths, int], Drawn], paths: Paths, n: int) -> Drawn:
    """A few lanes at a time, so that their state stays in the cache."""
    count = paths.vectors.shape[-1]
    groups = count if count <= _FEW else -(-count // _MOST_LANES)
    if groups == 1:
        return kernel(paths, n)
    lanes = 1 if count <= _FEW else -(-count // (16 * groups)) * 16

    def fill(group: jax.Array, drawn: Drawn) -> Drawn:
        # The last group overlaps the one before, so nothing is padded.
        begin = jnp.minimum(group * lanes, count - lanes)
        own = jax.tree.map(lambda part: lax.dynamic_slice_in_dim(part, begin, lanes, -1), paths)
        intervals, marks, after = kernel(own, n)
        put = partial(lax.dynamic_update_slice_in_dim, start_index=begin)
        return (
            put(drawn[0], intervals, axis=0),
            put(drawn[1], marks, axis=0),
            jax.tree.map(partial(put, axis=-1), drawn[2], after),
        )

    empty = jnp.zeros((count, n), paths.vectors.dtype), jnp.zeros((count, n), np.int32)
    return lax.fori_loop(0, groups, fill, (*empty, paths))


def one_by_one(
    variates: Callable[[Stream], Any],
    arrive: Callable[..., tuple[jax.Array, ...]],
    plan: Any,
    paths: Paths,
    n: int,
    small: bool,
    marked: bool,
) -> Drawn:
    """For kernels whose arrival j uses index j of its path's stream.

    `variates` gives what does not depend on the state, for a block of arrivals at once, with the
    arrivals along the last axis but one. `arrive(plan, vectors, doubt, variates)` gives the
    intervals, the marks, the new vectors and their doubt. It is `small` if all its sums are
    written out. Unless the process is `marked`, the marks follow from the intervals.
    """
    lanes = paths.vectors.shape[-1]
    span = min(n, max(_BLOCK // lanes, 16))
    blocks = -(-n // span)
    kinds = [paths.vectors.dtype, np.dtype(np.int32)][: 1 + marked]

    def run_block(drawn: Any, plan: Any, count: jax.Array, state: Any) -> Any:
        def step(j: jax.Array, state: Any) -> Any:
            row = partial(lax.dynamic_index_in_dim, index=j, allow_negative_indices=False)
            own = jax.tree.map(partial(row, axis=-2, keepdims=False), drawn)
            interval, mark, *after = arrive(plan, *state[1:], own)
            put = partial(lax.dynamic_update_index_in_dim, allow_negative_indices=False)
            return [
                put(*pair, j, 0) for pair in zip(state[0], (interval, mark), strict=False)
            ], *after

        rows = [jnp.zeros((span, lanes), kind) for kind in kinds]
        return lax.fori_loop(0, count, step, (rows, *state))

    def fill(block: jax.Array, state: Any) -> Any:
        # The first block is the short one, and the second overwrites what that leaves empty.
        end = n - (blocks - 1 - block) * span
        begin = jnp.maximum(end - span, 0)
        drawn = variates(paths.stream(begin + lax.iota(begin.dtype, span)[:, None]))
        # The barrier keeps the loop the same code for every n, and so its roundings.
        count = lax.optimization_barrier(end - begin)
        parts, *after = as_one_kernel(run_block, small)(drawn, plan, count, state[1:])
        filled = [
            lax.dynamic_update_slice_in_dim(output, part.T, begin, 1)
            for output, part in zip(state[0], parts, strict=True)
        ]
        return filled, *after

    start = [jnp.zeros((lanes, n), kind) for kind in kinds], paths.vectors, paths.doubt
    outputs, *after = lax.fori_loop(0, blocks, fill, start)
    intervals = outputs[0]
    marks = outputs[1] if marked else (intervals >= 0).astype(np.int32)
    return intervals, marks, Paths(paths.key, paths.stream(n).index, *after)
