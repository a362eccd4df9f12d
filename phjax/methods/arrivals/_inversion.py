"""Inversion: carry the state vector, and solve cdf(x) = u for each interval.

One descent of a ladder of squarings finds the step that holds x and the vector there, so the
time grows with the logarithm of the stiffness, and repeated eigenvalues are no special case.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from phjax._arrays import Array
from phjax._streams import Stream
from phjax.linalg._ladder import times
from phjax.methods._method import Method, always
from phjax.methods.arrivals import _vector as vector
from phjax.methods.arrivals._fraction import quick_fraction
from phjax.methods.arrivals._loops import one_by_one
from phjax.methods.arrivals._method import ArrivalMethod, Drawn, Paths
from phjax.methods.arrivals._steps import Steps, setup_steps, whole_steps
from phjax.models._process_forms import Process
from phjax.variates._continuous import nearer_tail


class Plan(NamedTuple):
    step: Array
    steps: Steps
    series: Array  # column k times f**(k + 1) sums to the chance of an arrival within f steps
    arrival: vector.Arrival


def setup(process: Process, dtype: np.dtype) -> Plan:
    rungs = vector.plain_rungs(vector.process_ladder(process), dtype)
    steps = setup_steps(process, rungs, dtype)
    series = rungs.series / np.arange(1, rungs.series.shape[1] + 1)
    arrival = vector.setup_arrival(process, rungs, dtype)
    return vector.in_dtype(Plan(rungs.step, steps, series, arrival), dtype)


def kernel(plan: Plan, paths: Paths, n: int) -> Drawn:
    def variates(stream: Stream) -> Any:
        above, tail = nearer_tail(stream.bits(0), paths.vectors.dtype)
        return jnp.where(above, -tail, tail), vector.mark_variates(plan.arrival, stream, 1)

    small, marked = vector.is_small(plan.arrival), vector.is_marked(plan.arrival)
    return one_by_one(variates, _arrive, plan, paths, n, small, marked)


def _arrive(
    plan: Plan, vectors: jax.Array, error_bound: jax.Array, drawn: Any
) -> tuple[jax.Array, ...]:
    goal, speeds = drawn
    from_above = goal < 0
    vectors, goal, whole = whole_steps(plan.steps, vectors, error_bound, goal)
    rest = jnp.where(from_above, vector.total(vectors) + goal, goal)
    whole_step = times(vectors, plan.steps.rungs.absorbed[:, 0])
    fraction = quick_fraction(times(vectors, plan.series), whole_step, rest)
    interval = (whole + fraction) * plan.step
    return vector.finish(plan.arrival, vectors, error_bound, fraction, speeds, interval)


INVERSION: ArrivalMethod = Method(
    "inversion",
    "any process",
    (Process,),
    setup,
    kernel,
    limits=vector.precision_rules,
    on_host=always,
)
