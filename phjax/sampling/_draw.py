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
    """Draw samples of a law, under `jit`, `vmap` and `grad` too.

    A key and a method define one endless stream. Sample i depends on them, the law and i alone: not
    on `shape`, `jit` or the devices. Two laws drawn with one key are dependent, so split the key
    for independent draws. For many samples of one law, `prepare` is faster.

    Gradients in the law's parameters are unbiased for the mean of any continuous function of the
    samples. Discrete and multivariate laws have none.

    Args:
        key: A JAX key, typed or from `PRNGKey`. The same key gives the same samples.
        model: A law, or a batch of laws. Its parameters may be traced.
        shape: The shape of the result, or a count. One device takes just under 2**31 samples.
        method: One of the methods that `prepare` lists. By default the class decides, and the draw
            is exact. A named method keeps its stream in later releases.
        start: The index of the first sample in the key's stream, up to 2**63. Changing it does not
            recompile. A traced one has only the range of its integer type.
        dtype: float32 or float64, which needs JAX's x64 mode. By default JAX's own float type.
        out_sharding: A `NamedSharding`, or a `PartitionSpec` under `jax.set_mesh`, that divides the
            result evenly. Each device then computes its own block, with no communication.

    Returns:
        An array of shape `(*shape, *batch_shape)`. Its entry i in row-major order is sample `start
        + i` of its own law's stream, so all entries are independent. A `MultivariatePhaseType` adds
        an axis for its rewards. A `DiscretePhaseType` gives integers of JAX's default type, with -1
        in place of NaN; with x64 off, counts that may pass 2**31 come as NumPy int64, and are
        refused under `jit`.

    Raises:
        ValueError: If the method is unknown, does not take this law, or would need too much work. A
            traced law that is invalid gives NaN instead.

    Example:
        >>> import jax, numpy as np, phjax
        >>> key, law = jax.random.key(0), phjax.HyperErlang([0.4, 0.6], [1, 3], [1, 2])
        >>> x = phjax.sample(key, law, 1000)
        >>> x.shape
        (1000,)
        >>> later = phjax.sample(key, law, 1000, start=900)
        >>> np.allclose(x[900:], later[:100])
        True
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
    """Do the set-up for one law once, so that many samples of it come fast.

    The law keeps its sampler, so a second call with the same object repeats no work. The methods
    for continuous laws are:

    - `"table"`: a fitted inverse cdf, for any law with a density. It is the only one that is not
      exact, and most often the fastest.
    - `"inversion"`: solves cdf(x) = u, for any law.
    - `"simple_count"`, `"simple_play"` and `"monocyclic"`: for laws with a hyper-Erlang, an acyclic
      and a monocyclic form. A traced law must be in that form already.
    - `"branches"`: for `Coxian` and `GeneralizedCox`.
    - `"play"` and `"count"`: walk the chain of any phase-type law, so their time grows with its
      jumps.
    - `"hyper_fe"` and `"hypo_fe"`: acceptance and rejection, for any concrete law with phases.

    Args:
        model: One law with concrete parameters.
        method: A name from above. "auto" takes the fastest by a fixed estimate of work, never by a
            timing; its choice may change in a later release. None takes the one that `sample`
            would.
        exact: Whether to leave the table out of the choice.
        dtype: float32 or float64, which needs JAX's x64 mode. By default JAX's own float type.

    Returns:
        A `Sampler`.

    Raises:
        ValueError: If the law is traced or a batch, or the method does not take it; also if "table"
            cannot meet its tolerance, where "auto" would take an exact method.

    Example:
        >>> import jax, phjax
        >>> sampler = phjax.prepare(phjax.HyperErlang([0.4, 0.6], [1, 3], [1, 2]), exact=True)
        >>> sampler.method, sampler.sample(jax.random.key(0), 1000).shape
        ('simple_count', (1000,))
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
    """Draw one stream piece by piece, for more samples than memory holds.

    Joined, the pieces equal one call of `source.sample`, `phjax.sample` or `phjax.arrivals`.

    Args:
        key: A JAX key, typed or from `PRNGKey`. The same key gives the same samples.
        source: A `Sampler`, one concrete law, or a process.
        total: How many samples in all. With None the iterator does not end.
        size: The most samples in one piece.
        start: The index of the first sample. To resume, pass the number drawn so far. That costs
            nothing for a law, but a process has to draw the earlier arrivals again.
        out_sharding: How to spread each piece of a law's samples over devices, as in `sample`.

    Returns:
        An iterator over arrays, or for a process over the `Arrivals` of one path.

    Raises:
        ValueError: For a batch of laws, or if `start + total` is past 2**63.

    Example:
        >>> import jax, phjax
        >>> law = phjax.HyperErlang([0.4, 0.6], [1, 3], [1, 2])
        >>> [len(x) for x in phjax.chunks(jax.random.key(0), law, 3000, size=1000)]
        [1000, 1000, 1000]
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
