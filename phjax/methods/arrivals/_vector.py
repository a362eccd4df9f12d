"""What the methods that carry the state vector share: the mark, and the vector after it."""

from collections.abc import Iterator
from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from phjax._arrays import SHORT, Array, abs, batch_max, matmul, namespace
from phjax._cache import cached
from phjax._streams import Stream
from phjax.linalg._floats import power_of_two
from phjax.linalg._ladder import MOST_RUNGS, Chain, Ladder, ladder_down_to, left_at_top, times
from phjax.methods.arrivals._race import runners, winner
from phjax.methods.arrivals._screening import is_valid_on_an_edge
from phjax.models._evolution import within_step
from phjax.models._matrix import DEEPEST_TAIL
from phjax.models._process_forms import Process, RationalProcess
from phjax.models._rules import PRINTED, Rule
from phjax.models._stationary import fixed_point

# A state vector may have entries well above 1.
_DEEPEST = DEEPEST_TAIL * 2.0**-12
# The most that signed terms may cost a probability.
_LARGEST_CANCELLATION = 1e-3
_NEVER_FORGETS = 1e13
# An error bound that explains any negative value, and never fades.
_UNCHECKED = 1e30


class Rungs(NamedTuple):
    """A ladder without its scaling, which no interval that is drawn lasts long enough to need."""

    step: Array
    height: Array
    matrices: Array  # exp(A t) for t = 2**k steps
    absorbed: Array  # for each of those, the chance of an arrival within it
    series: Array  # as in `Ladder`


class Arrival(NamedTuple):
    """Takes the vector at the last whole step of a ladder to the one after the arrival."""

    terms: Array  # (H0 step)**k / k! for each term; for many phases only their count is used
    small: Array  # H0 step
    jumps: Array  # H1 to HK side by side, scaled to entries of at most 1
    rates: Array  # (phases, K): their row sums
    # For a rational process: the same sums without signs, and a vector that is surely valid.
    sizes: Array | None
    typical: Array | None


def tall_ladder(chain: Chain) -> Ladder:
    """A ladder that spans the next interval from any state vector."""
    ones = namespace(chain).ones_like(chain.alpha)
    return ladder_down_to(chain._replace(alpha=ones), _DEEPEST)


@cached
def process_ladder(process: Process) -> Ladder:
    return tall_ladder(process.chain())


def first_state(process: Process, dtype: np.dtype) -> tuple[Array, Array]:
    """The vector of a new path, and its error bound. Only the host can screen a process."""
    screened = namespace(process) is np and isinstance(process, RationalProcess)
    on_edge = screened and is_valid_on_an_edge(process, process_ladder(process))
    return process.start().astype(dtype), np.array(_UNCHECKED if on_edge else 1, dtype)


def plain_rungs(ladder: Ladder, dtype: np.dtype) -> Rungs:
    """With shapes that seldom change with the parameters, and in the ladder's own precision."""
    count = MOST_RUNGS
    if namespace(ladder) is np:
        count = min(-(-ladder.height // 16) * 16, MOST_RUNGS)
    scaled, exponents, absorbed = ladder.rung(slice(count))
    terms = ladder._replace(height=1).trimmed(dtype) if namespace(ladder) is np else ladder
    matrices = scaled * power_of_two(exponents)[:, None, None]
    return Rungs(ladder.step, ladder.height, matrices, absorbed, terms.series)


def in_dtype(plan: Any, dtype: np.dtype) -> Any:
    def cast(part: Array) -> Array:
        part = namespace(part).asarray(part)
        return part.astype(dtype if part.dtype.kind == "f" else np.int32)

    return jax.tree.map(cast, plan)


def setup_arrival(process: Process, ladder: Rungs, dtype: np.dtype) -> Arrival:
    xp = namespace(process)
    small = process.chain().A * ladder.step
    kept = small if process.size <= SHORT else small[:1, :1]
    terms = [xp.eye(len(kept), dtype=small.dtype)]
    for k in range(1, ladder.series.shape[1]):
        terms.append(matmul(terms[-1], kept) / k)
    jumps = process.matrices[1:] / abs(process.matrices[1:]).max()
    signed: Any = None, None
    if isinstance(process, RationalProcess):
        signed = abs(jumps).sum(-1).T, matmul(process.start(), process.embedded())
    return Arrival(xp.stack(terms), small, xp.hstack(list(jumps)), jumps.sum(-1).T, *signed)


def allowance(dtype: np.dtype) -> float:
    """The share of its terms by which a density may be negative: printed digits, and rounding."""
    return 2 * PRINTED + 64 * float(np.finfo(dtype).eps)


def largest_entry(vectors: Array) -> jax.Array:
    return (
        reduce(jnp.maximum, map(jnp.abs, vectors))
        if len(vectors) <= SHORT
        else jnp.abs(vectors).max(0)
    )


def total(vectors: jax.Array) -> jax.Array:
    return reduce(jnp.add, vectors) if len(vectors) <= SHORT else vectors.sum(0)


def estrin(coefficients: Any, x: Any) -> jax.Array:
    """`horner` in pairs, so that its longest chain of operations grows as a logarithm."""
    terms = list(coefficients)
    while len(terms) > 1:
        pairs = [low + high * x for low, high in zip(terms[::2], terms[1::2], strict=False)]
        terms, x = pairs + terms[2 * len(pairs) :], x * x
    return terms[0]


def mark_variates(arrival: Arrival, stream: Stream, slot: int) -> jax.Array | None:
    kinds = arrival.rates.shape[1]
    return runners(stream, slot, kinds, arrival.rates.dtype) if kinds > 1 else None


def is_marked(arrival: Arrival) -> bool:
    return arrival.rates.shape[1] > 1


def is_small(arrival: Arrival) -> bool:
    """Whether all its sums are written out."""
    return max(arrival.rates.shape) <= SHORT


def finish(
    arrival: Arrival,
    vectors: jax.Array,
    error_bound: jax.Array,
    fraction: jax.Array,
    speeds: jax.Array | None,
    interval: jax.Array,
) -> tuple[jax.Array, ...]:
    """The interval, its mark, the next vector and its error bound; NaN and mark 0 on failure."""
    phases, kinds = arrival.rates.shape
    if phases <= SHORT:
        # Outside a branch XLA would sum the series again for each use; the test always holds.
        before = lax.cond(
            batch_max(arrival.terms[0, 0, 0] > 0),
            lambda: total(vectors[:, None] * estrin(arrival.terms[..., None], fraction)),
            lambda: jnp.full_like(vectors, np.nan),
        )
    else:
        before = within_step(arrival.small, len(arrival.terms), vectors, fraction)
    weights = times(before, arrival.rates)
    mark = jnp.zeros(fraction.shape, np.int32)
    if speeds is not None:
        mark = winner(weights / largest_entry(weights), speeds)

    def of_mark(options: Array) -> jax.Array:
        kind = jnp.arange(kinds).reshape(-1, *[1] * (options.ndim - 1))
        return total(jnp.where(kind == mark, options, 0))

    after = of_mark(times(before, arrival.jumps).reshape(kinds, phases, -1))
    # Dividing by its own sum each time keeps the vector from drifting.
    mass = total(after)
    valid = interval >= 0
    if arrival.sizes is None or arrival.typical is None:
        after, valid = after / mass, valid & (mass > 0)
    else:
        sizes = times(abs(before) + abs(vectors), arrival.sizes)
        valid &= total(jnp.minimum(weights + allowance(mass.dtype) * error_bound * sizes, 0)) == 0
        # Where the density touches zero, all that is left of the vector may be rounding.
        size, eps = of_mark(sizes) / 2, np.finfo(mass.dtype).eps
        resolved = mass > 2 * eps * size
        after = jnp.where(resolved, after / mass, arrival.typical[:, None])
        faded = jnp.where(error_bound < _UNCHECKED, error_bound / 2, error_bound)
        error_bound = jnp.maximum(jnp.where(resolved, size / mass / largest_entry(after), 1), faded)
    return (
        jnp.where(valid, interval, np.nan),
        jnp.where(valid, mark + 1, 0),
        jnp.where(valid, after, np.nan),
        error_bound,
    )


def precision_rules(process: Process, dtype: np.dtype) -> Iterator[Rule]:
    """Whether a vector in `dtype` holds the state of this process."""
    ladder = process_ladder(process)
    yield Rule(
        left_at_top(ladder) < _DEEPEST,
        ladder.step,
        f"an interval can last more than 2**{MOST_RUNGS - 1} times the shortest stay, which is "
        "about {value}; merge the fastest phases into their successors",
    )
    if not isinstance(process, RationalProcess):
        return
    xp = namespace(process)
    H0, stays = process.chain().A, abs(process.passage().occupancy())
    growth = (abs(ladder.rungs.matrix).sum(-1).max(-1) * power_of_two(ladder.rungs.exponent)).max()
    # Each of these is 1 for a Markovian process, however stiff.
    arriving = matmul(stays, abs(process.matrices[1:]).sum((0, 2))).max()
    size = xp.maximum(arriving, growth * abs(process.start()).sum())
    # The squarings run in the precision of the parameters, where signs turn stiffness into error.
    signed = (xp.where(xp.eye(len(H0), dtype=bool), 0, H0) < 0).any()
    squared = signed * matmul(stays, abs(H0).sum(-1)).max() * float(np.finfo(H0.dtype).eps)
    # Where signs cancel, the roundings of every arrival that the process remembers add up.
    memory = fixed_point(process.embedded())[1]
    cancels = (signed | (process.matrices[1:] < 0).any()) & (memory < _NEVER_FORGETS)
    error = (size + xp.where(cancels, memory / 10, 0)) * float(np.finfo(dtype).eps) + squared
    yield Rule(
        error < _LARGEST_CANCELLATION,
        error,
        f"terms cancel in this process's densities, so that {dtype} would leave a relative error "
        "of {value}; use float64 (jax_enable_x64), or a representation with smaller entries",
    )
