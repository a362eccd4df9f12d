"""What the methods that carry the state vector share: the mark, and the vector after it."""

from collections.abc import Iterator
from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from phjax.arrays import SHORT, Array, matmul, namespace
from phjax.linalg.floats import horner, power_of_two
from phjax.linalg.ladder import MOST_RUNGS, Chain, Ladder, ladder_down_to, left_at_top, times
from phjax.methods.arrivals.race import runners, winner
from phjax.models import RationalArrivalProcess
from phjax.models.evolution import within_step
from phjax.models.matrix import DEEPEST_TAIL
from phjax.models.model import remembered
from phjax.models.processes import ArrivalProcess
from phjax.models.rules import PRINTED, Rule
from phjax.streams import Stream

# A state vector may have entries well above 1.
_DEEPEST = DEEPEST_TAIL * 2.0**-12
# The most that signed terms may cost a probability.
_LARGEST_CANCELLATION = 1e-3


class Rungs(NamedTuple):
    """A ladder without its scaling, which no interval that is drawn lasts long enough to need."""

    step: Array
    height: Array
    matrices: Array  # exp(A t) for t = 2**k steps
    absorbed: Array  # for each of those, the chance of an arrival within it
    series: Array  # as in `Ladder`


class Arrival(NamedTuple):
    """Takes the vector at the last whole step of a ladder to the one after the arrival."""

    # For few phases, (H0 step)**k / k! for each k. Otherwise k = 1 alone.
    powers: Array
    jumps: Array  # H1 to HK side by side, scaled to entries of at most 1
    rates: Array  # (phases, K): their row sums
    slack: Any  # how far below zero a mark's weight may be rounded; None if it cannot be


def tall_ladder(chain: Chain) -> Ladder:
    """A ladder that spans the next interval from any state vector."""
    ones = namespace(chain).ones_like(chain.alpha)
    return ladder_down_to(chain._replace(alpha=ones), _DEEPEST)


def process_ladder(process: ArrivalProcess) -> Ladder:
    return remembered(process, "ladder", lambda: tall_ladder(process._chain()))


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


def setup_arrival(process: ArrivalProcess, ladder: Rungs, dtype: np.dtype) -> Arrival:
    xp = namespace(process)
    small = process._chain().A * ladder.step
    powers = [small]
    if process.size <= SHORT:
        powers = [xp.eye(process.size, dtype=small.dtype)]
        for k in range(1, ladder.series.shape[1]):
            powers.append(matmul(powers[-1], small) / k)
    jumps = process.matrices[1:] / abs(process.matrices[1:]).max()
    slack = None
    if isinstance(process, RationalArrivalProcess):
        slack = allowance(dtype) * abs(jumps).sum(-1).max(-1)
    return Arrival(xp.stack(powers), xp.hstack(list(jumps)), jumps.sum(-1).T, slack)


def allowance(dtype: np.dtype) -> float:
    """The share of its terms by which a density may be negative: printed digits, and rounding."""
    return 2 * PRINTED + 64 * float(np.finfo(dtype).eps)


def largest_entry(vectors: jax.Array) -> jax.Array:
    return reduce(jnp.maximum, abs(vectors)) if len(vectors) <= SHORT else abs(vectors).max(0)


def total(vectors: jax.Array) -> jax.Array:
    return reduce(jnp.add, vectors) if len(vectors) <= SHORT else vectors.sum(0)


def mark_variates(arrival: Arrival, stream: Stream, slot: int) -> jax.Array | None:
    kinds = arrival.rates.shape[1]
    return runners(stream, slot, kinds, arrival.rates.dtype) if kinds > 1 else None


def is_small(arrival: Arrival) -> bool:
    """Whether all its sums are written out."""
    return max(arrival.rates.shape) <= SHORT


def finish(
    arrival: Arrival,
    terms: int,
    vectors: jax.Array,
    fraction: jax.Array,
    speeds: jax.Array | None,
    interval: jax.Array,
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The interval, its mark and the next vector; NaN, 0 and NaN where the path has failed."""
    phases, kinds = arrival.rates.shape
    if phases <= SHORT:
        before = total(vectors[:, None] * horner(arrival.powers[..., None], fraction))
    else:
        before = within_step(arrival.powers[0], terms, vectors, fraction)
    weights = times(before, arrival.rates)
    after = times(before, arrival.jumps).reshape(kinds, phases, -1)
    if speeds is None:
        mark, after = jnp.zeros(fraction.shape, np.int32), after[0]
    else:
        mark = winner(weights / largest_entry(weights), speeds)
        after = total(jnp.where(jnp.arange(kinds)[:, None, None] == mark, after, 0))
    # Dividing by its own sum each time keeps the vector from drifting.
    mass = total(after)
    valid = (mass > 0) & (interval >= 0)
    if arrival.slack is not None and kinds > 1:
        floor = -arrival.slack[:, None] * largest_entry(before)
        valid &= total(jnp.minimum(weights - floor, 0)) == 0
    return (
        jnp.where(valid, interval, np.nan),
        jnp.where(valid, mark + 1, 0),
        after / jnp.where(valid, mass, np.nan),
    )


def precision_rules(process: ArrivalProcess, dtype: np.dtype) -> Iterator[Rule]:
    """Whether a vector in `dtype` holds the state of this process."""
    ladder = process_ladder(process)
    yield Rule(
        left_at_top(ladder) < _DEEPEST,
        ladder.step,
        f"an interval can last more than 2**{MOST_RUNGS - 1} times the shortest stay, which is "
        "about {value}; merge the fastest phases into their successors",
    )
    if not isinstance(process, RationalArrivalProcess):
        return
    xp = namespace(process)
    H0, stays = process._chain().A, abs(process._hidden()._occupancy())
    growth = (abs(ladder.rungs.matrix).sum(-1).max(-1) * power_of_two(ladder.rungs.exponent)).max()
    # Each of these is 1 for a Markovian process, however stiff.
    arriving = matmul(stays, abs(process.matrices[1:]).sum((0, 2))).max()
    size = xp.maximum(arriving, growth * abs(process._start()).sum())
    # The squarings run in the precision of the parameters, where signs turn stiffness into error.
    signed = (xp.where(xp.eye(len(H0), dtype=bool), 0, H0) < 0).any()
    squared = signed * matmul(stays, abs(H0).sum(-1)).max() * float(np.finfo(H0.dtype).eps)
    error = size * float(np.finfo(dtype).eps) + squared
    yield Rule(
        error < _LARGEST_CANCELLATION,
        error,
        f"terms cancel in this process's densities, so that {dtype} would leave a relative error "
        "of {value}; use float64 (jax_enable_x64), or a representation with smaller entries",
    )
