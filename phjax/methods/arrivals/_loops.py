"""Ways to run a kernel along paths. None of them changes what a path is."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from phjax._streams import Stream
from phjax._xla import as_one_kernel, by_platform, opaque, size_for
from phjax.methods.arrivals._method import Drawn, Paths

# The random numbers of this many steps are made at once, over all lanes.
_BLOCK = 2**14
# On a CPU, up to this many paths are quicker one by one than side by side.
_FEW = 8
_MOST_LANES = 2**10


# From paths: arrays with a row for each, and the paths afterwards.
Work = Callable[[Paths], tuple[Sequence[jax.Array], Paths]]


def in_groups(work: Work, paths: Paths, rows: Sequence[tuple[int, Any]]) -> Any:
    """A few lanes at a time, so that their state stays in the cache.

    `rows` has the length and the dtype of each row that `work` gives for a path.
    """
    phases, count = paths.vectors.shape
    size = size_for(1 if count <= _FEW else _MOST_LANES, phases)
    return by_platform(partial(_in_groups_of, work, paths, rows), size, count)


def _in_groups_of(work: Work, paths: Paths, rows: Sequence[tuple[int, Any]], most: int) -> Any:
    count = paths.vectors.shape[-1]
    groups = -(-count // most)
    if groups == 1:
        return work(paths)
    lanes = min(most, -(-count // (16 * groups)) * 16)

    def fill(group: jax.Array, done: Any) -> Any:
        # The last group overlaps the one before, so nothing is padded.
        begin = jnp.minimum(group * lanes, count - lanes)
        own = jax.tree.map(lambda part: lax.dynamic_slice_in_dim(part, begin, lanes, -1), paths)
        results, after = work(own)
        put = partial(lax.dynamic_update_slice_in_dim, start_index=begin)
        return (
            jax.tree.map(partial(put, axis=0), done[0], results),
            jax.tree.map(partial(put, axis=-1), done[1], after),
        )

    empty = tuple(jnp.zeros((count, length), dtype) for length, dtype in rows)
    return lax.fori_loop(0, groups, fill, (empty, paths))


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
    arrivals along the last axis but one. `arrive(plan, vectors, error_bound, variates)` gives the
    intervals, the marks, the new vectors and their error bound. It is `small` if all its sums are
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
        count = opaque(end - begin)
        parts, *after = as_one_kernel(run_block, small)(drawn, plan, count, state[1:])
        filled = [
            lax.dynamic_update_slice_in_dim(output, part.T, begin, 1)
            for output, part in zip(state[0], parts, strict=True)
        ]
        return filled, *after

    start = [jnp.zeros((lanes, n), kind) for kind in kinds], paths.vectors, paths.error_bound
    outputs, *after = lax.fori_loop(0, blocks, fill, start)
    intervals = outputs[0]
    marks = outputs[1] if marked else (intervals >= 0).astype(np.int32)
    return intervals, marks, Paths(paths.key, paths.stream(n).index, *after)
