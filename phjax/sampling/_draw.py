"""`sample`, `prepare` and `chunks`."""

import math
from collections.abc import Iterator
from typing import Any

import jax
from jax.sharding import NamedSharding, PartitionSpec

from phjax._arrays import is_traced
from phjax._errors import Refusal
from phjax._streams import LAST_START, check_key, index_words
from phjax.models._lowering import batch_shape_of, host_form
from phjax.models._processes import ArrivalProcess
from phjax.sampling._arguments import AnyLaw, check_law, sample_type, shape_of, whole_number
from phjax.sampling._arrivals import path_chunks
from phjax.sampling._choice import fastest, method_for
from phjax.sampling._each import sample_each
from phjax.sampling._gradients import with_gradient
from phjax.sampling._sampler import Sampler, build_sampler, traced_sampler
from phjax.sampling._sharding import block_shape, named_sharding


def sample(
    key: jax.Array,
    model: AnyLaw,
    shape: Any = (),
    *,
    method: str | None = None,
    start: Any = 0,
    dtype: Any = None,
    out_sharding: Any = None,
) -> jax.Array:
    """Draw from `model`, under `jit`, `vmap` and `grad` in its parameters too.

    Sample i depends on the key, the model, the method and i alone; `start` is the index of the
    first. With no `method` the draw is exact and its time is bounded. For many samples of one
    law, `prepare` is faster.

    For a batch of laws the result has shape `(*shape, *batch_shape)`. Its entry i in row-major
    order is sample `start + i` of its own law's stream, so all entries are independent.

    A `MultivariatePhaseType` adds an axis of its m rewards. A `DiscretePhaseType` gives integers
    of JAX's default type; with x64 off, counts that may pass 2**31 come as NumPy int64, and are
    refused under `jit`. Neither has a gradient, and -1 stands for NaN among integers.
    """
    check_key(key)
    check_law(model)
    if model.batch_shape and method != "auto":
        way, dtype = method_for(model, method), sample_type(model, dtype)
        return sample_each(key, way.take(model), shape_of(shape), way, start, dtype, out_sharding)
    if not is_traced(model) or method == "auto":
        sampler = prepare(model, method, dtype=dtype)
        return sampler.sample(key, shape, start=start, out_sharding=out_sharding)
    count = math.prod(shape_of(shape))
    sampler = traced_sampler(model, method_for(model, method), sample_type(model, dtype), count)
    samples = sampler.sample(key, shape, start=start, out_sharding=out_sharding)
    if count == 0:
        return samples
    return with_gradient(model, samples, named_sharding(out_sharding, samples.shape))


def prepare(
    model: AnyLaw, method: str | None = "auto", *, exact: bool = False, dtype: Any = None
) -> Sampler:
    """Do the set-up for `model` once, on the host, and return a `Sampler`.

    "auto" takes the fastest method for the model, most often "table"; `exact=True` leaves the
    table out. None takes the method that `sample` would. The parameters must be concrete.
    """
    check_law(model)
    host_form(model, "phjax.prepare, which has no gradient,")
    dtype = sample_type(model, dtype)
    if method == "auto":
        return fastest(model, bool(exact), dtype)
    chosen = method_for(model, method)
    if exact and not chosen.exact:
        raise Refusal(f"method {method!r} is not exact; leave out the method or exact=True")
    return build_sampler(model, chosen, dtype)


def chunks(
    key: jax.Array,
    source: Sampler | AnyLaw | ArrivalProcess,
    total: int | None = None,
    *,
    size: int = 2**22,
    start: int = 0,
    out_sharding: Any = None,
) -> Iterator[Any]:
    """`total` samples of one stream from index `start`, in arrays of at most `size`.

    Joined, they equal one call of `source.sample`, or of `phjax.sample` for a model. To resume,
    pass the number drawn so far as `start`. With no `total` the iterator does not end.

    A process gives the `Arrivals` of one path, piece by piece. It has to draw those before `start`.
    """
    check_key(key)
    if isinstance(source, ArrivalProcess):
        return path_chunks(key, source, total, size, start, out_sharding)
    if shape := batch_shape_of(source):
        raise Refusal(
            f"phjax.chunks takes one law, but this is a batch of shape {shape}. Call phjax.sample "
            "in a loop, with the number of entries drawn so far as start"
        )
    sampler = source if isinstance(source, Sampler) else prepare(source, None)
    size, start = whole_number("size", size, 1), whole_number("start", start)
    index_words(start)
    end = LAST_START + 1 if total is None else start + whole_number("total", total)
    if end > LAST_START + 1:
        raise Refusal(f"start + total is {end}, and a stream ends at index 2**63; use another key")
    sharding = named_sharding(out_sharding, (size,))
    blocks = size // block_shape((size,), sharding)[0]

    def draw(first: int) -> jax.Array:
        count = min(size, end - first)
        # A last chunk that the devices cannot share evenly is drawn whole by each of them.
        layout = sharding
        if sharding and count % blocks:
            layout = NamedSharding(sharding.mesh, PartitionSpec())
        # Waiting for each chunk keeps a fast consumer from queueing many.
        return jax.block_until_ready(sampler.sample(key, count, start=first, out_sharding=layout))

    return map(draw, range(start, end, size))
