"""`arrivals`: paths of an arrival process."""

import math
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from phjax._arrays import compiled, default_float, is_traced
from phjax._errors import Refusal
from phjax._pickles import reduce_record
from phjax._streams import Words, check_key, open_stream
from phjax._xla import opaque
from phjax.methods._work import within_work_limit
from phjax.methods.arrivals import ARRIVAL_METHODS, ArrivalMethod, Paths, default_method
from phjax.methods.arrivals._loops import in_groups
from phjax.methods.arrivals._vector import first_state
from phjax.models._processes import ArrivalProcess
from phjax.models._rules import Rule, all_hold
from phjax.sampling._arguments import MOST_SAMPLES, shape_of, whole_number
from phjax.sampling._gradients import without_gradient
from phjax.sampling._setup import set_up

# Keeps the keys of paths apart from the samples that `phjax.sample` draws with the same key.
_PATH_KEYS = np.array([2**32 - 2, 0], np.uint32)


class PathState(NamedTuple):
    """Where each path stands, just after its last arrival."""

    vector: jax.Array  # (*shape, phases); after "play" it marks the phase
    counter: jax.Array  # (*shape, 2): the high and low word of the draws used so far
    doubt: jax.Array  # (*shape,): the rounding that `vector` may hold, in units of the usual

    def __reduce__(self) -> tuple[Any, ...]:
        return reduce_record(self)


class Arrivals(NamedTuple):
    """Times between arrivals and their marks from 1 to K, both of shape (*shape, n).

    Pass `state` back to `phjax.arrivals`, with the same key, to continue the paths.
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
) -> Arrivals:
    """The next `n` arrivals of independent paths, one for each entry of `shape`.

    Arrival j of path p depends on the key, the process, the method, p and j alone. With no
    `method` the draw is exact and the time of an arrival is bounded. It works under `jit` and
    `vmap`, in the parameters too, but has no gradient.

    A negative density on the way raises an error; under `jit` the path has NaN intervals and
    marks of 0 from there on.
    """
    check_key(key)
    if not isinstance(process, ArrivalProcess):
        raise Refusal(
            "process must be a MarkovArrivalProcess or a RationalArrivalProcess; got "
            f"{type(process).__name__}. A distribution is drawn by phjax.sample"
        )
    n, shape = whole_number("n", n), shape_of(shape)
    if state is not None:
        state, shape = _checked_state(state, shape, process.size)
    if math.prod(shape) * max(n, 1) > MOST_SAMPLES:
        raise Refusal(
            f"{n} arrivals for shape {shape} are more than the {MOST_SAMPLES} that one call "
            "draws; draw fewer at a time, and pass state= back to continue"
        )
    dtype = default_float()
    chosen = _method(process, method)
    process = chosen.take(process)
    process = without_gradient(process, "phjax.arrivals") if is_traced(process) else process
    setup = set_up(process, chosen, dtype, first_state)
    # Checks stay out of `_draw`, where they would make every call take JAX's slow path.
    valid = within_work_limit(chosen.name, setup.steps, math.prod(shape) * n, setup.valid)
    drawn, failed = _draw(setup.plan, setup.first_state, valid, key, state, chosen, n, shape)
    if is_traced(failed):
        all_hold([Rule(~failed, failed, _failure(None))])
    elif np.asarray(failed):
        raise Refusal(_failure(np.asarray(drawn.intervals)))
    return drawn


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


@compiled(5, 6, 7)
def _draw(
    plan: Any,
    start: tuple[jax.Array, jax.Array],
    valid: Any,
    key: jax.Array,
    state: PathState | None,
    method: ArrivalMethod,
    n: int,
    shape: tuple[int, ...],
) -> tuple[Arrivals, jax.Array]:
    """The arrivals, and whether a path has failed."""
    count, dtype = math.prod(shape), start[0].dtype
    if state is None:
        vector, doubt = (jnp.broadcast_to(part, shape + part.shape) for part in start)
        state = PathState(vector, jnp.zeros((*shape, 2), np.uint32), doubt)
    state = state._replace(vector=without_gradient(state.vector.astype(dtype), "phjax.arrivals"))
    if count * n == 0:
        empty = jnp.zeros((*shape, n), dtype), jnp.zeros((*shape, n), np.int32)
        return Arrivals(*empty, state), jnp.array(False)
    valid = True if valid is None else valid

    paths = Paths(
        open_stream(key, jnp.asarray(_PATH_KEYS)).lanes(count).bits(0),
        Words(*state.counter.reshape(count, 2).T),
        jnp.where(valid, state.vector.reshape(count, -1).T, np.nan),
        state.doubt.astype(dtype).reshape(count),
    )
    kernel = partial(method.kernel, plan)
    intervals, marks, paths = in_groups(kernel, opaque(paths), n)
    failed = valid & jnp.isnan(paths.vectors).any()
    state = PathState(
        paths.vectors.T.reshape(*shape, -1),
        jnp.stack(paths.counter, -1).reshape(*shape, 2),
        paths.error_bound.reshape(shape),
    )
    return Arrivals(intervals.reshape(*shape, n), marks.reshape(*shape, n), state), failed


def _failure(intervals: np.ndarray | None) -> str:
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
