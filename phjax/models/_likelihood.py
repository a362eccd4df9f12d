"""The likelihood of a path: the start, times exp(H0 x) Hk for each arrival, summed."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from phjax._arrays import Array, compiled, is_traced
from phjax._errors import Refusal
from phjax.linalg._ladder import MOST_RUNGS, step_of
from phjax.models._forward_backward import path_likelihood
from phjax.models._lowering import Lowers, device_form, nan_unless
from phjax.models._process_forms import Process
from phjax.models._rules import Rule, all_hold, enforce


def checked_marks(marks: Any, shape: tuple[int, ...], kinds: int) -> Array:
    array = jnp.atleast_1d(jnp.asarray(marks)) if is_traced(marks) else np.atleast_1d(marks)
    if array.dtype.kind not in "iuf" or array.shape != shape:
        raise Refusal(
            f"marks must be whole numbers in the shape of intervals, {shape}; got {array.dtype} "
            f"of shape {array.shape}"
        )
    if not is_traced(array):
        enforce([_marks_rule(array, kinds)])
    return array


def _marks_rule(marks: Array, kinds: int) -> Rule:
    known = (marks >= 1) & (marks <= kinds) & (marks == marks.round())
    return Rule(
        known, marks, f"marks{{at}} is {{value}}; marks are whole numbers from 1 to {kinds}"
    )


@compiled(3)
def log_likelihood(
    model: Lowers[Process], x: Array, marks: Array | None, validated: bool
) -> jax.Array:
    process, valid = device_form(model, validated)
    if x.size == 0:
        return nan_unless(valid, jnp.zeros(x.shape[:-1], x.dtype))
    chain, jumps = process.chain(), process.matrices[1:]
    if marks is None:
        jumps, marks = jumps.sum(0, keepdims=True), jnp.ones(x.shape, np.int32)
    rule = _marks_rule(marks, len(jumps))
    all_hold([rule])
    possible = (x >= 0) & (x < np.inf)
    reached = ~possible | (x * 2.0**-MOST_RUNGS < step_of(chain.A))
    valid &= (rule.ok & reached & ~jnp.isnan(x)).all(-1)
    kinds = jnp.where(rule.ok, marks, 1).astype(np.int32) - 1
    total = path_likelihood(chain, jumps, process.start(), jnp.where(possible, x, 0), kinds)
    return nan_unless(valid, jnp.where(possible.all(-1), total, -np.inf))
