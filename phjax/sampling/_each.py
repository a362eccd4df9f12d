"""Samples of a batch of laws. Each law reads its own entries of the key's one stream."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import NamedSharding, PartitionSpec

from phjax._arrays import Array, compiled, is_traced, stop_gradient
from phjax._cache import cached
from phjax._errors import BrokenRule
from phjax._streams import Stream, open_stream
from phjax.methods import LawMethod
from phjax.methods._work import within_work_limit
from phjax.models import MultivariatePhaseType
from phjax.models._lowering import numbers_held, over_laws, validate
from phjax.models._mapping import each_law, explicit_sharding, naming
from phjax.sampling._arguments import AnyLaw, check_count
from phjax.sampling._gradients import with_gradient
from phjax.sampling._integers import is_missing, or_missing
from phjax.sampling._sampler import build_sampler, first_index, for_count, steps_a_sample
from phjax.sampling._setup import Setup, set_up_in_jax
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
    if 0 in whole:
        vector = laws.rewards.shape[-1:] if isinstance(laws, MultivariatePhaseType) else ()
        return jnp.zeros(whole + vector, dtype)
    each = math.prod(block[: len(shape)])
    way = for_count(method, each)
    # A walk's set-up for few samples takes longer than they do, and is no larger than the laws.
    kept = validated and way is not method and method.work and method.setup_for_few and not sharding
    source = _kept_set_up(laws, way, dtype) if kept else laws
    job = _Job(way, dtype, whole, len(shape), sharding, validated, numbers_held(laws, each))
    samples = _draw(source, key, index, valid, job)
    if validated and not is_traced(samples):
        _refuse_failed(laws, samples, method, math.prod(block), len(shape))
    return samples


class _Job(NamedTuple):
    """What a compiled draw depends on."""

    method: LawMethod
    dtype: np.dtype
    whole: tuple[int, ...]
    axes: int  # how many of those come before the batch's
    sharding: NamedSharding | None
    validated: bool
    numbers: int


@cached
def _kept_set_up(laws: AnyLaw, method: LawMethod, dtype: np.dtype) -> Setup:
    return _set_up(laws, method, dtype)


@compiled(1, 2)
def _set_up(laws: AnyLaw, method: LawMethod, dtype: np.dtype) -> Setup:
    return over_laws(lambda law: set_up_in_jax(law, method, dtype, None, True), laws)


@compiled(4)
def _draw(
    source: AnyLaw | Setup, key: jax.Array, start: Array, valid: jax.Array | None, job: _Job
) -> jax.Array:
    method, dtype, whole, axes, sharding, validated, numbers = job
    block = block_shape(whole, sharding)
    each, count = math.prod(block[:axes]), math.prod(block[axes:])

    def on_device(source: AnyLaw | Setup, first: Stream, valid: jax.Array) -> jax.Array:
        mine = own_block(Batch(first, math.prod(whole), dtype, valid), whole, sharding)

        def of_one(law: Any, place: jax.Array) -> jax.Array:
            setup = law
            if not isinstance(law, Setup):
                setup = set_up_in_jax(stop_gradient(law), method, dtype, None, validated)
            # The laws advance together, so each is held to the limit as if all were like it.
            sound = within_work_limit(method.name, setup.steps, mine.count, setup.valid & valid)
            sound = jnp.asarray(sound)
            part = Batch(mine.first, each, dtype, sound, lambda i: mine.offset(i * count + place))
            samples = or_missing(sound, method.kernel(setup.plan, part))
            if method.finds_negative_density:
                samples = jnp.where(samples < 0, np.nan, samples)
            return samples if validated else with_gradient(law, samples, None)

        places = lax.iota(np.int32, count).reshape(block[axes:])
        samples = each_law(of_one, places.shape, numbers, source, places)
        return jnp.moveaxis(samples, places.ndim, 0).reshape(
            block + samples.shape[places.ndim + 1 :]
        )

    shared = open_stream(key, start), jnp.array(True) if valid is None else valid
    if sharding is None:
        return on_device(source, *shared)
    of_laws = PartitionSpec(*tuple(sharding.spec)[axes:])
    if sharding.mesh.explicit_axes:
        source = jax.sharding.reshard(source, sharding.update(spec=of_laws))
    specs = of_laws, PartitionSpec(), PartitionSpec()
    return jax.shard_map(
        on_device, mesh=sharding.mesh, in_specs=specs, out_specs=sharding.spec, check_vma=False
    )(source, *shared)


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
        with naming(place):
            sampler = build_sampler(laws[tuple(place)], method, samples.dtype)
            within_work_limit(method.name, steps_a_sample(sampler), count, None)
        raise BrokenRule(
            f"law {place} of the batch cannot be drawn in {samples.dtype} by {method.name!r} "
            "without a set-up on the host; draw from it alone, or use float64 (jax_enable_x64)"
        )
