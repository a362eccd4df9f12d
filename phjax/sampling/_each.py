"""Samples of a batch of laws. Each law reads its own entries of the key's one stream."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import NamedSharding, PartitionSpec

from phjax._arrays import Array, compiled, is_traced, stop_gradient
from phjax._errors import BrokenRule, Refusal
from phjax._streams import Stream, open_stream
from phjax.methods import LawMethod
from phjax.methods._work import within_work_limit
from phjax.models import MultivariatePhaseType
from phjax.models._lowering import over_laws, validate
from phjax.models._mapping import explicit_sharding
from phjax.sampling._arguments import AnyLaw, check_count
from phjax.sampling._gradients import with_gradient
from phjax.sampling._integers import is_missing, or_missing
from phjax.sampling._sampler import build_sampler, first_index, for_count, steps_a_sample
from phjax.sampling._setup import set_up_in_jax
from phjax.sampling._sharding import block_shape, named_sharding, own_block
from phjax.variates._batches import Batch


def sample_each(
    key: jax.Array,
    laws: AnyLaw,
    shape: tuple[int, ...],
    method: LawMethod,
    start: Any,
    dtype: np.dtype,
    out_sharding: Any,
) -> jax.Array:
    """`sample`, for a batch that the method has taken."""
    whole = (*shape, *laws.batch_shape)
    sharding = named_sharding(out_sharding, whole)
    if sharding is None and (own := explicit_sharding(laws, len(laws.batch_shape))):
        sharding = own.update(spec=PartitionSpec(*[None] * len(shape), *own.spec))
    block = block_shape(whole, sharding)
    check_count(block)
    validated, (index, valid) = validate(laws, dtype), first_index(start, None)
    samples = _draw(laws, key, index, valid, method, dtype, whole, sharding, validated)
    if validated and not is_traced(samples):
        _refuse_failed(laws, samples, method, math.prod(block), len(shape))
    return samples


@compiled(4, 5, 6, 7, 8)
def _draw(
    laws: AnyLaw,
    key: jax.Array,
    start: Array,
    valid: jax.Array | None,
    method: LawMethod,
    dtype: np.dtype,
    whole: tuple[int, ...],
    sharding: NamedSharding | None,
    validated: bool,
) -> jax.Array:
    vector = laws.rewards.shape[-1:] if isinstance(laws, MultivariatePhaseType) else ()
    if 0 in whole:
        return jnp.zeros(whole + vector, dtype)
    axes, block = len(whole) - len(laws.batch_shape), block_shape(whole, sharding)
    each, count = math.prod(block[:axes]), math.prod(block[axes:])
    way = for_count(method, each)

    def on_device(laws: AnyLaw, first: Stream, valid: jax.Array) -> jax.Array:
        mine = own_block(Batch(first, math.prod(whole), dtype, valid), whole, sharding)

        def of_one(law: AnyLaw, place: jax.Array) -> jax.Array:
            plan, sound, steps, _ = set_up_in_jax(stop_gradient(law), way, dtype, None, validated)
            # The laws advance together, so each is held to the limit as if all were like it.
            sound = jnp.asarray(within_work_limit(method.name, steps, mine.count, sound & valid))
            part = Batch(mine.first, each, dtype, sound, lambda i: mine.offset(i * count + place))
            samples = or_missing(sound, method.kernel(plan, part))
            if method.finds_negative_density:
                samples = jnp.where(samples < 0, np.nan, samples)
            return samples if validated else with_gradient(law, samples, None)

        places = lax.iota(np.int32, count).reshape(block[axes:])
        samples = over_laws(of_one, laws, places, points=each)
        return jnp.moveaxis(samples, places.ndim, 0).reshape(block + vector)

    shared = open_stream(key, start), jnp.array(True) if valid is None else valid
    if sharding is None:
        return on_device(laws, *shared)
    of_laws = PartitionSpec(*tuple(sharding.spec)[axes:])
    if sharding.mesh.explicit_axes:
        laws = jax.sharding.reshard(laws, sharding.update(spec=of_laws))
    specs = of_laws, PartitionSpec(), PartitionSpec()
    return jax.shard_map(
        on_device, mesh=sharding.mesh, in_specs=specs, out_specs=sharding.spec, check_vma=False
    )(laws, *shared)


def _refuse_failed(
    laws: AnyLaw, samples: jax.Array, method: LawMethod, count: int, axes: int
) -> None:
    """A concrete law that is beyond a method's limits is refused, and not left as NaN."""
    for shard in samples.addressable_shards:
        failed = is_missing(np.asarray(shard.data))
        if not failed.any():
            continue
        corner = [part.start or 0 for part in shard.index]
        entry = np.add(corner, np.unravel_index(failed.argmax(), failed.shape))
        place = entry[axes:][: len(laws.batch_shape)].tolist()
        try:
            sampler = build_sampler(laws[tuple(place)], method, samples.dtype)
            within_work_limit(method.name, steps_a_sample(sampler), count, None)
        except Refusal as error:
            raise type(error)(f"law {place} of the batch: {error}") from None
        raise BrokenRule(
            f"law {place} of the batch cannot be drawn in {samples.dtype} by {method.name!r} "
            "without a set-up on the host; draw from it alone, or use float64 (jax_enable_x64)"
        )
