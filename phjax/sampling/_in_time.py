"""`arrival_times` and `counts`: paths up to a time."""

import math
from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from phjax._arrays import (
    Array,
    compiled,
    default_float,
    is_traced,
    repeat_while,
    stop_gradient,
    stored,
)
from phjax._errors import Refusal, WrongShape
from phjax._streams import Words, check_key
from phjax.methods._work import within_work_limit
from phjax.methods.arrivals import ArrivalMethod, Paths
from phjax.methods.arrivals._loops import in_groups
from phjax.models._counting import expected_arrivals
from phjax.models._lowering import device_form, host_form
from phjax.models._processes import ArrivalProcess
from phjax.models._rules import Rule, holds, real_array
from phjax.sampling._arguments import MOST_SAMPLES, shape_of, whole_number
from phjax.sampling._arrivals import (
    MOST_ARRIVALS,
    arrivals,
    check_process,
    failure,
    new_state,
    open_paths,
    path_keys,
    set_up_paths,
)
from phjax.sampling._clock import Grid, HostClock, grid_of
from phjax.sampling._gradients import without_gradient

MOST_WINDOWS = 2**28
# The arrivals that are held at once, over all lanes.
_BLOCK = 2**18
_NOT_TRACEABLE = (
    "phjax.arrival_times gives arrays of a random length, so it cannot be traced by jit, vmap or "
    "grad; phjax.counts and phjax.arrivals can"
)


def arrival_times(
    key: jax.Array, process: ArrivalProcess, until: Any, *, method: str | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """The times and marks of one path's arrivals before `until`.

    It is the path that `arrivals` and `counts` draw for the same key. The length of the result is
    random, so this does not work under `jit`.

    Args:
        key: From `jax.random.key`.
        process: An arrival process. The clock starts at zero, at the process's own start; pass
            `process.at_random_time()` for a stretch of a long-running stream.
        until: The horizon. A duration counts in seconds.
        method: As for `arrivals`.

    Returns:
        Two NumPy arrays: the times in float64, even with x64 off, and the marks in int32.

    Raises:
        ValueError: If `until` is negative, anything is traced, more than about 2**31 arrivals are
            expected, or `arrivals` would refuse that many.

    Example:
        >>> import jax, phjax
        >>> poisson = phjax.MarkovArrivalProcess([[-2]], [[2]])
        >>> times, marks = phjax.arrival_times(jax.random.key(0), poisson, 3600)
        >>> bool(7000 < len(times) < 7400 and times[-1] < 3600)
        True
    """
    check_key(key)
    check_process(process)
    until = _time("until", until)
    if is_traced(key, process, until):
        raise Refusal(_NOT_TRACEABLE)
    instead = "phjax.counts and phjax.chunks do not hold the whole path"
    expected = expected_within(process, until)
    holds([_horizon_rule("until", until), few_enough(expected, MOST_SAMPLES, instead)])
    chosen, setup = set_up_paths(process, method, default_float())
    within_work_limit(chosen.name, setup.steps, expected, None)
    # Few sizes, so that a new horizon seldom compiles.
    size = next((size for size in (2**8, 2**12) if expected < 4 * size), 2**16)
    clock, state = HostClock(), None
    blocks: list[tuple[np.ndarray, np.ndarray]] = []
    while len(blocks) * size <= 2 * MOST_SAMPLES:
        intervals, marks, state = arrivals(key, process, size, state=state, method=method)
        # Under `jit` even concrete arguments give tracers.
        if is_traced(intervals):
            raise Refusal(_NOT_TRACEABLE)
        times = clock.times(intervals)
        count = np.searchsorted(times, until)
        blocks.append((times[:count], np.asarray(marks)[:count]))
        if count < size:
            all_times, all_marks = map(np.concatenate, zip(*blocks, strict=True))
            return all_times, all_marks
    raise Refusal(f"this path has more than {2 * MOST_SAMPLES} arrivals; {instead}")


def counts(
    key: jax.Array,
    process: ArrivalProcess,
    width: Any,
    windows: int,
    *,
    shape: Any = (),
    method: str | None = None,
) -> jax.Array:
    """The number of arrivals in consecutive windows of time, on independent paths.

    The paths are those that `arrivals` draws for the same key, but are never held whole. Window k
    is [k width, (k + 1) width), and a batch counts once. It works under `jit` and `vmap`, in the
    process and the width too. Counts have no gradient; `count_mean` and `count_var` do.

    Args:
        key: From `jax.random.key`.
        process: An arrival process. With `process.at_random_time()`, every window has the mean
            `count_mean(width)` and the variance `count_var(width)`.
        width: The length of a window. A duration counts in seconds.
        windows: How many there are.
        shape: One path is drawn for each entry.
        method: As for `arrivals`.

    Returns:
        Integers of JAX's default type and shape `(*shape, windows)`. Under `jit`, a path that
        would raise an error has -1 throughout.

    Raises:
        ValueError: If `width` is not positive, if more than 1e11 arrivals are expected, or if a
            count would not fit its type.

    Example:
        >>> import jax, phjax
        >>> bursty = phjax.compose.mmpp([[-0.1, 0.1], [0.05, -0.05]], [10, 1])
        >>> phjax.counts(jax.random.key(0), bursty.at_random_time(), 1.0, 60, shape=3).shape
        (3, 60)
    """
    check_key(key)
    check_process(process)
    width, windows, shape = _time("width", width), whole_number("windows", windows), shape_of(shape)
    paths, dtype = math.prod(shape), default_float()
    if windows > MOST_WINDOWS or paths * windows > MOST_SAMPLES:
        raise Refusal(
            f"{windows} windows for shape {shape} are too many; the limits are 2**28 for a path "
            f"and {MOST_SAMPLES} in all. Use wider windows, or several calls with other keys"
        )
    process, width = (
        without_gradient(part, "phjax.counts", "count_mean and count_var have one")
        if is_traced(part)
        else part
        for part in (process, width)
    )
    valid = holds(_width_rules(width, dtype))
    chosen, setup = set_up_paths(process, method, dtype)
    if paths * windows == 0:
        return jnp.zeros((*shape, windows), int)
    expected = expected_within(process, width * windows)
    rules = [few_enough(expected * paths, MOST_ARRIVALS, "use several calls with other keys")]
    if dtype == np.float32:
        instead = "a count is an int32, so use narrower windows or turn on jax_enable_x64"
        rules.append(few_enough(expected / windows, MOST_SAMPLES, instead, "a window"))
    valid = holds(rules, valid)
    valid = within_work_limit(chosen.name, setup.steps, expected * paths, valid)
    flags = [flag for flag in (valid, setup.valid) if flag is not None]

    # All lanes draw until the last is done, so a block is a small part of a path.
    most = max(_BLOCK // min(max(paths, 4), 2**10), 16)
    wanted = most // 16 if is_traced(expected) else float(expected) / 8
    size = min(4 ** math.ceil(math.log(max(wanted, 16), 4)), 1 << most.bit_length() - 1)
    grid = grid_of(width, windows, dtype)
    found, failed, overflowed = _count(
        setup.plan, setup.first_state, flags, key, grid, chosen, size, shape, windows
    )
    message = (
        "a path has far more arrivals than expected: too many for one call, or for the integers "
        "of a count. Use fewer or narrower windows"
    )
    holds([Rule(~failed, failed, failure(None)), Rule(~overflowed, overflowed, message)])
    return found


def expected_within(process: ArrivalProcess, horizon: Array) -> Array:
    """The mean number of arrivals before `horizon`."""
    if is_traced(process, horizon):
        return _traced_expectation(*stop_gradient((process, horizon)))
    with np.errstate(all="ignore"):
        return expected_arrivals(host_form(process), np.asarray(horizon))


def few_enough(expected: Any, most: float, instead: str, where: str = "this horizon") -> Rule:
    message = f"{where} holds about {{value}} arrivals, and the limit is {most:.3g}; {instead}"
    return Rule(expected <= float(most), expected, message + ". Is the time unit right?")


@compiled()
def _traced_expectation(process: ArrivalProcess, horizon: Array) -> Array:
    return expected_arrivals(device_form(process, True)[0], horizon)


def _time(name: str, value: Any) -> Array:
    try:
        time = real_array(name, value, 0, time=True)
    except WrongShape as error:
        raise WrongShape(error.cause, ". It is one length of time, counted from zero") from None
    return time.astype(default_float() if is_traced(time) else float)


def _horizon_rule(name: str, time: Array) -> Rule:
    message = f"{name} is {{value}}; it must be finite and not negative"
    return Rule((time >= 0) & (time < np.inf), time, message)


def _width_rules(width: Array, dtype: np.dtype) -> Iterator[Rule]:
    yield Rule((width > 0) & (width < np.inf), width, "width is {value}; it must be positive")
    most = 2.0 ** (np.finfo(dtype).maxexp - 32)
    message = f"width is {{value}}, beyond what {dtype} can count in; change the time unit"
    yield Rule((width > 1 / most) & (width < most), width, message)


class _Tally(NamedTuple):
    paths: Paths
    clock: Words
    window: jax.Array  # of the last arrival
    blocks: jax.Array  # drawn so far
    entered: jax.Array  # how many had been drawn when each path entered its window
    counts: jax.Array


@compiled(5, 6, 7, 8)
def _count(
    plan: Any,
    start: tuple[jax.Array, jax.Array],
    valid: list[jax.Array],
    key: jax.Array,
    grid: Grid,
    method: ArrivalMethod,
    size: int,
    shape: tuple[int, ...],
    windows: int,
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The counts, whether a path has failed, and whether one had too many arrivals."""
    count, ok = math.prod(shape), jnp.array([True, *valid]).all()
    most_blocks = min(max(4 * MOST_ARRIVALS // count, MOST_SAMPLES) // size, 2**31 - 1)
    most_in_window = MOST_SAMPLES // size if start[0].dtype == np.float32 else most_blocks

    def unfinished(tally: _Tally) -> jax.Array:
        within = (tally.blocks < most_blocks) & (tally.blocks - tally.entered < most_in_window)
        return (tally.window < windows) & within & ~jnp.isnan(tally.paths.vectors[0])

    def one_block(tally: _Tally) -> _Tally:
        intervals, _, paths = method.kernel(plan, tally.paths, size)
        last, clocks = grid.clocks(tally.clock, intervals)
        # The arrivals past the end fall in one more window.
        lane = np.arange(len(intervals), dtype=np.int32).repeat(
            clocks.low.shape[1] // len(intervals)
        )
        cells = grid.window(clocks, windows) + (windows + 1) * lane
        hits = tally.counts.at[stored(cells).ravel()]
        found = hits.add(1, mode="promise_in_bounds", wrap_negative_indices=False)
        window = grid.window(last, windows)
        stays = (window == tally.window) | (tally.blocks - tally.entered >= most_in_window)
        entered = jnp.where(stays & (tally.window < windows), tally.entered, tally.blocks)
        return _Tally(paths, last, window, tally.blocks + 1, entered, found)

    def of_group(paths: Paths) -> tuple[tuple[jax.Array], Paths]:
        lanes = paths.vectors.shape[-1]
        zeros = partial(jnp.zeros, lanes)
        clock, empty = Words(*[zeros(np.uint32)] * 2), jnp.zeros(lanes * (windows + 1), int)
        first = _Tally(paths, clock, zeros(np.int32), jnp.int32(0), zeros(np.int32), empty)
        tally = repeat_while(unfinished, one_block, first)
        done = (tally.window == windows) & (tally.blocks - tally.entered <= most_in_window)
        done &= ~jnp.isnan(tally.paths.vectors[0])
        return (jnp.where(done[:, None], tally.counts.reshape(lanes, -1)[:, :-1], -1),), tally.paths

    paths = open_paths(path_keys(key).lanes(count), new_state(start, shape), ok)
    (found,), paths = in_groups(of_group, paths, [(windows, int)])
    failed = ok & jnp.isnan(paths.vectors).any()
    return found.reshape(*shape, windows), failed, ok & ~failed & (found[:, 0] < 0).any()
