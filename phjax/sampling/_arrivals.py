"""`arrivals`: paths of an arrival process."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import NamedSharding, PartitionSpec

from phjax._arrays import compiled, is_traced, with_gradient_of
from phjax._errors import Refusal
from phjax._pickles import reduce_record
from phjax._streams import Stream, Words, check_key, open_stream
from phjax._xla import opaque
from phjax.methods._work import within_work_limit
from phjax.methods.arrivals import ARRIVAL_METHODS, ArrivalMethod, Paths, default_method
from phjax.methods.arrivals._loops import in_groups
from phjax.methods.arrivals._vector import first_state
from phjax.models._lowering import device_form, nan_unless
from phjax.models._processes import ArrivalProcess
from phjax.models._rules import Rule, all_hold
from phjax.sampling._arguments import MOST_SAMPLES, float_type, shape_of, whole_number
from phjax.sampling._path_gradients import with_path_gradient
from phjax.sampling._setup import Setup, set_up
from phjax.sampling._sharding import block_shape, named_sharding, on_each_device, own_block
from phjax.variates._batches import Batch

# The most that one call draws without keeping them.
MOST_ARRIVALS = 10**11
# Keeps the keys of paths apart from the samples that `phjax.sample` draws with the same key.
_PATH_KEYS = np.array([2**32 - 2, 0], np.uint32)


class PathState(NamedTuple):
    """Where each path stands, just after its last arrival.

    Pass it to `phjax.arrivals` with the same key to continue the paths. It is a pytree of arrays,
    so it can be the carry of a `scan`, and it can be pickled.

    Attributes:
        vector: The state vector, of shape `(*shape, size)`. After "play" it marks the phase. It is
            NaN once a path has failed.
        counter: The high and the low word of the draws used so far, of shape `(*shape, 2)`.
        doubt: The rounding that `vector` may hold, in units of the usual, of shape `shape`.

    Example:
        >>> import jax, phjax
        >>> key, poisson = jax.random.key(0), phjax.MarkovArrivalProcess([[-2]], [[2]])
        >>> phjax.arrivals(key, poisson, 5).state.counter.tolist()
        [0, 5]
    """

    vector: jax.Array
    counter: jax.Array
    doubt: jax.Array

    def __reduce__(self) -> tuple[Any, ...]:
        return reduce_record(self)


class Arrivals(NamedTuple):
    """What `phjax.arrivals` returns.

    Attributes:
        intervals: The times between arrivals, of shape `(*shape, n)`.
        marks: The mark of each arrival, from 1 to K, as int32 of the same shape.
        state: Pass it back to `phjax.arrivals`, with the same key, to continue the paths.

    Example:
        >>> import jax, phjax
        >>> key, poisson = jax.random.key(0), phjax.MarkovArrivalProcess([[-2]], [[2]])
        >>> intervals, marks, state = phjax.arrivals(key, poisson, 5)
        >>> intervals.shape, marks.tolist()
        ((5,), [1, 1, 1, 1, 1])
    """

    intervals: jax.Array
    marks: jax.Array
    state: PathState

    def __reduce__(self) -> tuple[Any, ...]:
        return reduce_record(self)


def arrivals(
    key: jax.Array,
    process: ArrivalProcess,
    n: int,
    *,
    shape: Any = (),
    state: PathState | None = None,
    method: str | None = None,
    dtype: Any = None,
    out_sharding: Any = None,
) -> Arrivals:
    """The next `n` arrivals of independent paths, one for each entry of `shape`.

    Arrival j of path p depends on the key, the process, the method, p and j alone. It works under
    `jit`, `vmap` and `grad`, in the parameters too. The gradient is unbiased for continuous
    functions of the intervals; it holds the marks fixed, and so is biased for functions of those.
    It passes through `state`.

    Args:
        key: From `jax.random.key`.
        process: A `MarkovArrivalProcess` or a `RationalArrivalProcess`.
        n: The number of arrivals on each path.
        shape: One path is drawn for each entry.
        state: The `state` of an earlier result with the same key, to continue its paths.
        method: "play", "inversion", "hyper_fe" or "hypo_fe". With None the draw is exact and the
            time of an arrival is bounded.
        dtype: float32 or float64; by default, JAX's.
        out_sharding: Spreads the axes of `shape` over devices, which do not communicate.

    Returns:
        The intervals and the marks, both of shape `(*shape, n)`, and the state after them.

    Raises:
        ValueError: If more than about 2**31 arrivals are asked for, the method does not take the
            process, or a path meets a negative density. Under `jit` such a path has NaN intervals
            and marks of 0 from there on.

    Example:
        >>> import jax, phjax
        >>> key, poisson = jax.random.key(0), phjax.MarkovArrivalProcess([[-2]], [[2]])
        >>> first = phjax.arrivals(key, poisson, 5)
        >>> phjax.arrivals(key, poisson, 5, state=first.state).intervals.shape
        (5,)
    """
    check_key(key)
    check_process(process)
    n, shape, dtype = whole_number("n", n), shape_of(shape), float_type(dtype)
    if state is not None:
        state, shape = _checked_state(state, shape, process.size)
    sharding = _sharding_of_paths(out_sharding, shape, n)
    count = math.prod(block_shape(shape, sharding))
    if count * max(n, 1) > MOST_SAMPLES:
        raise Refusal(
            f"{n} arrivals for shape {shape} are more than the {MOST_SAMPLES} that one call "
            "draws; draw fewer at a time, and pass state= back to continue"
        )
    chosen, setup = set_up_paths(process, method, dtype)
    # Checks stay out of `_draw`, where they would make every call take JAX's slow path.
    valid = within_work_limit(chosen.name, setup.steps, count * n, setup.valid)
    drawn, failed = _draw(
        setup.plan, setup.first_state, valid, key, state, chosen, n, shape, sharding
    )
    _check_paths(drawn, failed)
    if count == 0 or (n == 0 and state is not None) or not is_traced(process, state):
        return drawn
    return _with_gradient(process, state and state.vector, drawn, sharding)


def path_chunks(
    key: jax.Array, process: ArrivalProcess, total: Any, size: Any, start: Any, out_sharding: Any
) -> Iterator[Arrivals]:
    """What `phjax.chunks` gives for a process."""
    if out_sharding is not None:
        raise Refusal(
            "phjax.chunks draws one path of a process, which devices cannot share; give "
            "out_sharding to phjax.arrivals with a shape, and pass state= back to continue"
        )
    size, start = whole_number("size", size, 1), whole_number("start", start)
    end = 2**64 if total is None else start + whole_number("total", total)
    if start > MOST_ARRIVALS:
        raise Refusal(
            f"a process is drawn from its first arrival, so start has a limit of "
            f"{MOST_ARRIVALS:g}; give a chunk's state to phjax.arrivals to go on from there"
        )

    def pieces() -> Iterator[Arrivals]:
        state = None
        for first in range(0, start, 2**20):
            state = arrivals(key, process, min(2**20, start - first), state=state).state
        for first in range(start, end, size):
            drawn = arrivals(key, process, min(size, end - first), state=state)
            state = drawn.state
            yield drawn

    return pieces()


def check_process(process: Any) -> None:
    if not isinstance(process, ArrivalProcess):
        raise Refusal(
            "process must be a MarkovArrivalProcess or a RationalArrivalProcess; got "
            f"{type(process).__name__}. A distribution is drawn by phjax.sample, and "
            "phjax.compose.renewal makes a process of it"
        )


def set_up_paths(
    process: ArrivalProcess, method: str | None, dtype: np.dtype
) -> tuple[ArrivalMethod, Setup]:
    chosen = _method(process, method)
    return chosen, set_up(chosen.take(process), chosen, dtype, first_state)


def path_keys(key: jax.Array) -> Stream:
    """Index p of this stream gives path p its key."""
    return open_stream(key, jnp.asarray(_PATH_KEYS))


def new_state(start: tuple[jax.Array, jax.Array], shape: tuple[int, ...]) -> PathState:
    vector, doubt = (jnp.broadcast_to(part, shape + part.shape) for part in start)
    return PathState(vector, jnp.zeros((*shape, 2), np.uint32), doubt)


def open_paths(keys: Stream, state: PathState, valid: Any) -> Paths:
    count = state.doubt.size
    vectors = jnp.where(valid, state.vector.reshape(count, -1).T, np.nan)
    counter = Words(*state.counter.reshape(count, 2).T)
    return opaque(Paths(keys.bits(0), counter, vectors, state.doubt.reshape(count)))


def _sharding_of_paths(out_sharding: Any, shape: tuple[int, ...], n: int) -> NamedSharding | None:
    """With the axes of `shape` alone, so that it serves every array of the result."""
    sharding = named_sharding(out_sharding, (*shape, n))
    if sharding is None:
        return None
    axes = tuple(sharding.spec)
    if any(axes[len(shape) :]):
        raise Refusal(
            f"out_sharding {sharding.spec} splits the arrivals of a path, which follow one from "
            f"another; shard only the axes of shape, which is {shape}"
        )
    return sharding.update(spec=PartitionSpec(*axes[: len(shape)]))


def _method(process: ArrivalProcess, name: str | None) -> ArrivalMethod:
    if name is None or name == "auto":
        return default_method(process)
    if not isinstance(name, str) or name not in ARRIVAL_METHODS:
        raise Refusal(
            f"method {name!r} does not draw arrivals; the methods are {', '.join(ARRIVAL_METHODS)}"
        )
    return ARRIVAL_METHODS[name]


def _checked_state(state: Any, shape: tuple[int, ...], size: int) -> tuple[PathState, Any]:
    parts = state if isinstance(state, tuple | list) else ()
    if len(parts) != 3 or getattr(parts[1], "dtype", None) != np.uint32:
        raise Refusal(
            f"state must be the .state of an earlier result; got {type(state).__name__}. "
            "A starting vector is the process's initial="
        )
    own = parts[1].shape[:-1]
    if [np.shape(part) for part in parts] != [(*own, size), (*own, 2), own]:
        raise Refusal(
            f"state has vectors of shape {np.shape(parts[0])}, but the process has {size} phases; "
            "is it the state of another process?"
        )
    if shape and shape != own:
        raise Refusal(f"shape is {shape}, but state holds paths of shape {own}; leave shape out")
    return PathState(*parts), own


@compiled(5, 6, 7, 8)
def _draw(
    plan: Any,
    start: tuple[jax.Array, jax.Array],
    valid: Any,
    key: jax.Array,
    state: PathState | None,
    method: ArrivalMethod,
    n: int,
    shape: tuple[int, ...],
    sharding: NamedSharding | None,
) -> tuple[Arrivals, jax.Array | None]:
    """The arrivals, and whether a path has failed, which devices would have to tell each other."""
    dtype, block = start[0].dtype, block_shape(shape, sharding)
    valid = jnp.array(True) if valid is None else valid
    state = lax.stop_gradient(state) if n else state

    def draw(plan: Any, start: Any, valid: Any, keys: Stream, state: Any) -> Arrivals:
        vector, counter, doubt = new_state(start, block) if state is None else state
        state = PathState(vector.astype(dtype), counter, doubt.astype(dtype))
        if math.prod(block) * n == 0:
            return Arrivals(jnp.zeros((*block, n), dtype), jnp.zeros((*block, n), np.int32), state)

        def work(paths: Paths) -> Any:
            *drawn, after = method.kernel(plan, paths, n)
            return tuple(drawn), after

        own = own_block(Batch(keys, math.prod(shape), dtype, valid), shape, sharding)
        paths = open_paths(own.lanes(), state, valid)
        (intervals, marks), paths = in_groups(work, paths, [(n, dtype), (n, np.int32)])
        state = PathState(
            paths.vectors.T.reshape(*block, -1),
            jnp.stack(paths.counter, -1).reshape(*block, 2),
            paths.error_bound.reshape(block),
        )
        return Arrivals(intervals.reshape(*block, n), marks.reshape(*block, n), state)

    on_devices = on_each_device(draw, sharding, (False, False, False, False, True))
    drawn = on_devices(plan, start, valid, path_keys(key), _placed(state, sharding))
    return drawn, None if sharding else valid & jnp.isnan(drawn.state.vector).any() & (n > 0)


@compiled(3)
def _with_gradient(
    process: ArrivalProcess, start: Any, drawn: Arrivals, sharding: NamedSharding | None
) -> Arrivals:
    def attach(process: ArrivalProcess, start: Any, drawn: Arrivals) -> Arrivals:
        x, marks, state = drawn
        # The form clips negative rates, which would leave an invalid process a gradient of zero.
        process = nan_unless(~jnp.isnan(x).all() | (x.size == 0), process)
        form = device_form(process, True)[0]
        start = form.start() if start is None else start.reshape(-1, form.size)
        if not x.size:
            vector: Any = with_gradient_of(state.vector, start.astype(x.dtype))
            return drawn._replace(state=state._replace(vector=vector))
        rows = x.reshape(-1, x.shape[-1]), state.vector.reshape(-1, form.size)
        moved, end = with_path_gradient(form, start, *rows)
        state = state._replace(vector=end.reshape(state.vector.shape))
        return Arrivals(moved.reshape(x.shape), marks, state)

    on_devices = on_each_device(attach, sharding, (False, True, True))
    return on_devices(process, _placed(start, sharding), drawn)


def _placed(state: Any, sharding: NamedSharding | None) -> Any:
    """A mesh with explicit axes takes only a state that is laid out as the result is."""
    explicit = sharding and sharding.mesh.explicit_axes
    return jax.sharding.reshard(state, sharding) if explicit and state is not None else state


def _check_paths(drawn: Arrivals, failed: jax.Array | None) -> None:
    if failed is None:
        shards = [] if is_traced(drawn) else drawn.state.vector.addressable_shards
        if any(np.isnan(shard.data).any() for shard in shards):
            raise Refusal(failure(None))
    elif is_traced(failed):
        all_hold([Rule(~failed, failed, failure(None))])
    elif np.asarray(failed):
        raise Refusal(failure(np.asarray(drawn.intervals)))


def failure(intervals: np.ndarray | None) -> str:
    where = "a path"
    if intervals is not None:
        *path, arrival = map(int, np.unravel_index(np.isnan(intervals).argmax(), intervals.shape))
        where = f"arrival {arrival} of this call" + (f", in path {path}," if path else "")
    return (
        f"{where} met a negative density or mark probability, so the matrices are no valid "
        "arrival process (or state comes from a path that had failed). Check their signs and "
        "digits; a valid process with entries of both signs may need float64, or concrete "
        "parameters"
    )
