"""Inversion: carry the state vector, and solve cdf(x) = u for each interval.

One descent of a ladder of squarings finds the step that holds x and the vector there, so the
time grows with the logarithm of the stiffness, and repeated eigenvalues are no special case.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from phjax.arrays import Array, batch_max, matmul, namespace
from phjax.linalg.ladder import times
from phjax.methods.arrivals import vector
from phjax.methods.arrivals.fraction import fraction_of_step
from phjax.methods.arrivals.loops import one_by_one
from phjax.methods.arrivals.method import ArrivalMethod, Drawn, Paths
from phjax.models import RationalArrivalProcess
from phjax.models.processes import ArrivalProcess
from phjax.streams import Stream
from phjax.variates.continuous import nearer_tail


class Plan(NamedTuple):
    rungs: vector.Rungs
    # Like `rungs.absorbed`, the next two have a column for each rung.
    left: Array  # the chance of no arrival within it
    # For a rational process, the density at the end of each rung and then at zero, in units of
    # the rounding that it may hold.
    densities: Array | None
    series: Array  # column k times f**(k + 1) sums to the chance of an arrival within f steps
    arrival: vector.Arrival


def setup(process: ArrivalProcess, dtype: np.dtype) -> Plan:
    xp = namespace(process)
    rungs = vector.plain_rungs(vector.process_ladder(process), dtype)
    densities = None
    if isinstance(process, RationalArrivalProcess):
        exits = process._chain().exits * rungs.step
        spans = xp.concatenate([rungs.matrices, xp.eye(process.size, dtype=exits.dtype)[None]])
        densities = matmul(spans, exits)
        noise = vector.allowance(dtype) * abs(densities).sum(-1)
        noise += 64 * np.finfo(exits.dtype).eps * matmul(abs(spans), abs(exits)).sum(-1)
        densities = densities.T / (noise + np.finfo(dtype).tiny)
    series = rungs.series / np.arange(1, rungs.series.shape[1] + 1)
    arrival = vector.setup_arrival(process, rungs, dtype)
    return vector.in_dtype(Plan(rungs, rungs.matrices.sum(-1).T, densities, series, arrival), dtype)


def kernel(plan: Plan, paths: Paths, n: int) -> Drawn:
    def variates(stream: Stream) -> Any:
        above, tail = nearer_tail(stream.bits(0), paths.vectors.dtype)
        return jnp.where(above, -tail, tail), vector.mark_variates(plan.arrival, stream, 1)

    small, marked = vector.is_small(plan.arrival), vector.is_marked(plan.arrival)
    return one_by_one(variates, _arrive, plan, paths, n, small, marked)


def _arrive(plan: Plan, vectors: jax.Array, doubt: jax.Array, drawn: Any) -> tuple[jax.Array, ...]:
    # The goal is the mass still to arrive or, if negative, minus the mass that must remain.
    goal, speeds = drawn
    from_above = goal < 0

    def negative(vectors: jax.Array, level: Any) -> Any:
        # The root always has a positive density, so a negative one is sought at every probe.
        if plan.densities is None:
            return False
        density = times(vectors, plan.densities[:, level])
        return density < -doubt * vector.largest_entry(vectors)

    def probe(vectors: jax.Array, goal: jax.Array, level: Any) -> tuple[jax.Array, jax.Array]:
        gained = times(vectors, plan.rungs.absorbed[:, level])
        return jnp.where(from_above, -times(vectors, plan.left[:, level]), gained) < goal, gained

    def descend(state: Any) -> Any:
        count, vectors, goal, whole = state
        level = count - 1
        taken, gained = probe(vectors, goal, level)
        # Under vmap the loop is that of the tallest ladder.
        taken &= level < height
        return (
            level,
            jnp.where(taken, times(vectors, plan.rungs.matrices[level]), vectors),
            jnp.where(taken & ~from_above, goal - gained, goal),
            jnp.where(negative(vectors, level), np.nan, 2 * whole + taken),
        )

    count = height = plan.rungs.height.astype(np.uint32) - 1
    if len(goal) == 1:
        # A single path probes all rungs at once, and starts at the highest that it will take. If
        # it meets a negative density it starts at the top, as paths side by side do.
        rungs = len(plan.rungs.matrices)
        passed, suspect = probe(vectors, goal, slice(rungs))[0], negative(vectors, slice(rungs))
        needed = (passed + rungs * suspect) * (lax.iota(np.uint32, rungs)[:, None] < height)
        count = jnp.minimum(needed.sum(dtype=np.uint32), height)
    whole = jnp.where(negative(vectors, -1), np.nan, jnp.zeros_like(goal))
    start = batch_max(count), vectors, goal, whole
    _, vectors, goal, whole = lax.while_loop(lambda state: state[0] > 0, descend, start)
    rest = jnp.where(from_above, vector.total(vectors) + goal, goal)
    whole_step = times(vectors, plan.rungs.absorbed[:, 0])
    fraction = fraction_of_step(times(vectors, plan.series), whole_step, rest)
    interval = (whole + fraction) * plan.rungs.step
    return vector.finish(plan.arrival, vectors, doubt, fraction, speeds, interval)


INVERSION = ArrivalMethod("inversion", setup, kernel, vector.precision_rules)
