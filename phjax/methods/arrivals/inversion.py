"""Inversion: carry the state vector, and solve cdf(x) = u for each interval.

One descent of a ladder of squarings finds the step that holds x and the vector there, so the
time grows with the logarithm of the stiffness, and repeated eigenvalues are no special case.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from phjax.arrays import Array, batch_max, matmul, namespace, repeat_while
from phjax.linalg.floats import horner
from phjax.linalg.ladder import times
from phjax.linalg.roots import MOST_STEPS
from phjax.methods.arrivals import vector
from phjax.methods.arrivals.loops import one_by_one
from phjax.methods.arrivals.method import ArrivalMethod, Drawn, Paths
from phjax.models import RationalArrivalProcess
from phjax.models.processes import ArrivalProcess
from phjax.streams import Stream
from phjax.variates.continuous import nearer_tail

_FREE_STEPS = 16


class Plan(NamedTuple):
    rungs: vector.Rungs
    left: Array  # for each rung, the chance of no arrival within it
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
        densities /= noise[:, None] + np.finfo(dtype).tiny
    series = rungs.series / np.arange(1, rungs.series.shape[1] + 1)
    arrival = vector.setup_arrival(process, rungs, dtype)
    return vector.in_dtype(Plan(rungs, rungs.matrices.sum(-1), densities, series, arrival), dtype)


def kernel(plan: Plan, paths: Paths, n: int) -> Drawn:
    def variates(stream: Stream) -> Any:
        above, tail = nearer_tail(stream.bits(0), paths.vectors.dtype)
        return jnp.where(above, -tail, tail), vector.mark_variates(plan.arrival, stream, 1)

    return one_by_one(variates, _arrive, plan, paths, n, vector.is_small(plan.arrival))


def _arrive(plan: Plan, vectors: jax.Array, doubt: jax.Array, drawn: Any) -> tuple[jax.Array, ...]:
    # The goal is the mass still to arrive or, if negative, minus the mass that must remain.
    goal, speeds = drawn
    from_above = goal < 0

    def unless_negative(vectors: jax.Array, level: Any, whole: jax.Array) -> jax.Array:
        # The root always has a positive density, so a negative one is sought at every probe.
        if plan.densities is None:
            return whole
        density = times(vectors, plan.densities[level])
        return jnp.where(density < -doubt * vector.largest_entry(vectors), np.nan, whole)

    def descend(i: jax.Array, state: Any) -> Any:
        vectors, goal, whole = state
        level = top - i
        gained = times(vectors, plan.rungs.absorbed[level])
        taken = jnp.where(from_above, -times(vectors, plan.left[level]), gained) < goal
        # Under vmap the loop is that of the tallest ladder.
        taken &= level < plan.rungs.height
        return (
            jnp.where(taken, times(vectors, plan.rungs.matrices[level]), vectors),
            jnp.where(taken & ~from_above, goal - gained, goal),
            unless_negative(vectors, level, 2 * whole + taken),
        )

    top = batch_max(plan.rungs.height) - 2
    whole = unless_negative(vectors, -1, jnp.zeros_like(goal))
    vectors, goal, whole = lax.fori_loop(0, top + 1, descend, (vectors, goal, whole))
    rest = jnp.where(from_above, vector.total(vectors) + goal, goal)
    fraction = _fraction(times(vectors, plan.series), rest)
    interval = (whole + fraction) * plan.rungs.step
    return vector.finish(plan.arrival, vectors, doubt, fraction, speeds, interval)


def _fraction(series: jax.Array, rest: jax.Array) -> jax.Array:
    """The f in [0, 1] with f * polynomial(f) = `rest`.

    `increasing_root` would take a logarithm and an exponential a step, most of a path's time.
    This takes the same Newton steps in log f, with both replaced by Pade approximants.
    """
    info = np.finfo(rest.dtype)

    # The sign of f marks convergence, and a NaN has converged.
    def refine(state: Any) -> Any:
        count, (f, low, high) = state
        mean, slope = series[-1], jnp.zeros_like(f)
        for k in range(len(series) - 2, -1, -1):
            mean, slope = mean * f + series[k], slope * f + mean
        ratio = f * mean / rest
        low, high = jnp.where(ratio < 1, f, low), jnp.where(ratio < 1, high, f)
        change, scale = (ratio - 1) * mean, (ratio + 1) * (mean + f * slope)
        newton = f * ((scale - change) / (scale + change))
        tolerance = float(info.eps) ** 0.5 / 8
        close = (abs(ratio - 1) < tolerance) & (2 * abs(change) < tolerance * scale)
        settled = (abs(ratio - 1) <= info.eps) | (high <= low * (1 + 4 * info.eps))
        trusted = (newton > low) & (newton < high) & (ratio > 1 / 8) & (ratio < 8)
        trusted &= (count < _FREE_STEPS) | (count % 2 == 0)
        moved = jnp.where(trusted, newton, jnp.sqrt(low) * jnp.sqrt(high))
        moved = jnp.where(close, -newton, jnp.where(settled, -f, moved))
        return count + 1, (jnp.where(f > 0, moved, f), low, high)

    whole_step, ones = horner(series, 1.0), jnp.ones_like(rest)
    # Right to first order at zero, and exact at one.
    guess = jnp.minimum(rest / (rest + (1 - rest / whole_step) * abs(series[0])), 1)
    guess = jnp.where(rest > 0, jnp.where(rest < whole_step, guess, -1), 0 * rest)
    _, (f, _, _) = repeat_while(
        lambda state: (state[0] < MOST_STEPS) & (state[1][0] > 0),
        refine,
        (jnp.int32(0), (guess, ones * info.tiny, ones)),
    )
    return jnp.where(f > 0, np.nan, abs(f))


INVERSION = ArrivalMethod("inversion", setup, kernel, vector.precision_rules)
