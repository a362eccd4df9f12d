"""Each device draws its own block of the samples, by index and with no communication."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import NamedSharding, PartitionSpec

from phjax._errors import Refusal
from phjax._streams import Stream, Words
from phjax.variates._batches import Batch


def named_sharding(out_sharding: Any, shape: tuple[int, ...]) -> NamedSharding | None:
    if out_sharding is None:
        return None
    if isinstance(out_sharding, PartitionSpec):
        mesh = jax.sharding.get_abstract_mesh()
        if mesh.empty:
            raise Refusal("out_sharding is a PartitionSpec, which needs jax.set_mesh(mesh)")
        out_sharding = NamedSharding(mesh, out_sharding)
    if not isinstance(out_sharding, NamedSharding) and getattr(out_sharding, "num_devices", 0) == 1:
        mesh_of_one = jax.sharding.Mesh(list(out_sharding.device_set), ("device",))
        out_sharding = NamedSharding(mesh_of_one, PartitionSpec())
    if not isinstance(out_sharding, NamedSharding):
        raise Refusal(
            f"out_sharding must be a NamedSharding or a PartitionSpec; got {out_sharding!r}"
        )
    if len(out_sharding.spec) > len(shape):
        raise Refusal(f"out_sharding {out_sharding.spec} has more axes than shape {shape}")
    try:
        out_sharding.shard_shape(shape)
    except ValueError as error:
        raise Refusal(
            f"out_sharding {out_sharding.spec} does not divide shape {shape} evenly over its mesh"
        ) from error
    return out_sharding


def block_shape(shape: tuple[int, ...], sharding: NamedSharding | None) -> tuple[int, ...]:
    return shape if sharding is None else sharding.shard_shape(shape)


def on_each_device(
    function: Callable[..., Any], sharding: NamedSharding | None, sharded: tuple[bool, ...]
) -> Callable[..., Any]:
    """`function` on blocks. `sharded` tells which of its arguments are split as the result is."""
    if sharding is None:
        return function
    specs = tuple(sharding.spec if split else PartitionSpec() for split in sharded)
    return jax.shard_map(
        function, mesh=sharding.mesh, in_specs=specs, out_specs=sharding.spec, check_vma=False
    )


def own_block(batch: Batch, shape: tuple[int, ...], sharding: NamedSharding | None) -> Batch:
    """Within `on_each_device`: this device's part of a batch of the whole `shape`."""
    if sharding is None:
        return batch
    block = sharding.shard_shape(shape)
    strides = [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
    span = 1 + sum((size - 1) * stride for size, stride in zip(block, strides, strict=True))
    if span > 2**32:
        raise Refusal(
            f"out_sharding spreads one device's block over {span} indices, and the limit is "
            "2**32; shard the first axis of shape"
        )
    index = batch.first.index
    for axis, names in enumerate(sharding.spec):
        if names:
            corners = range(0, shape[axis] * strides[axis], block[axis] * strides[axis])
            words = jnp.asarray(np.array([divmod(corner, 2**32) for corner in corners], np.uint32))
            index = index.plus(Words(*words[lax.axis_index(names)]))

    def scattered(position: jax.Array) -> jax.Array:
        offset = jnp.zeros(position.shape, np.uint32)
        for size, stride in zip(block[::-1], strides[::-1], strict=True):
            if size > 1:
                position, coordinate = jnp.divmod(position, size)
                offset += coordinate.astype(np.uint32) * np.uint32(stride)
        return offset

    batch = batch._replace(first=Stream(batch.first.key, index), count=math.prod(block))
    return batch if span == batch.count else batch._replace(offset=scattered)
