"""From a model to a method's plan: once for a concrete model, and in each call for a traced one."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from phjax._arrays import Scalar, compiled, stop_gradient
from phjax._cache import cached
from phjax.methods._method import Method, Work
from phjax.methods._work import one_draw_rule
from phjax.models._form import Form
from phjax.models._lowering import device_form, host_form, validate
from phjax.models._model import Model
from phjax.models._rules import Rule, all_hold, enforce

# The documented context does the same, but makes a set-up under `jit` twice as slow.
_untraced = getattr(jax.core, "eval_context", jax.ensure_compile_time_eval)

FirstState = Callable[[Any, np.dtype], Any] | None


class Setup(NamedTuple):
    plan: Any
    valid: jax.Array | None  # None where the host has validated the model
    steps: Scalar | None  # the expected work for a draw; None where it is bounded
    first_state: Any  # of a path


def set_up(model: Model, method: Method, dtype: np.dtype, first_state: FirstState = None) -> Setup:
    """For a model that the method has taken."""
    if validate(model, dtype):
        return _concrete(model, method, dtype, first_state)
    # Only now, since under `grad` alone it leaves a model that looks concrete.
    return set_up_in_jax(stop_gradient(model), method, dtype, first_state, False)


@cached
def _concrete(model: Model, method: Method, dtype: np.dtype, first_state: FirstState) -> Setup:
    # Under a caller's `jit` the set-up still runs now, and not at each of its calls.
    with _untraced():
        plan, _, steps, first = _on_host(host_form(model), method, dtype, first_state)
        plan = _device_plan(model, method, dtype) if plan is None else jax.device_put(plan)
        return Setup(plan, None, steps, jax.device_put(first))


@cached
@np.errstate(all="ignore")
def _on_host(form: Form, method: Method, dtype: np.dtype, first_state: FirstState) -> Setup:
    enforce(_limits(form, method, dtype))
    plan = method.setup(form, dtype) if method.on_host(form) else None
    steps = float(method.work(form).mean) if method.work else None
    return Setup(plan, None, steps, first_state and first_state(form, dtype))


@compiled(1, 2)
def _device_plan(model: Model, method: Method, dtype: np.dtype) -> Any:
    # In JAX and not on the host, so that tracing changes no threshold by a rounding.
    return method.setup(device_form(model, True)[0], dtype)


@compiled(1, 2, 3, 4)
def set_up_in_jax(
    model: Model, method: Method, dtype: np.dtype, first_state: FirstState, validated: bool
) -> Setup:
    """For a traced model, or one law of a batch. A broken rule or limit makes it not `valid`."""
    form, valid = device_form(model, validated)
    work = method.work(form) if method.work else None
    valid &= all_hold(_limits(form, method, dtype, work))
    steps = work.mean if work else None
    return Setup(method.setup(form, dtype), valid, steps, first_state and first_state(form, dtype))


def _limits(
    form: Form, method: Method, dtype: np.dtype, work: Work | None = None
) -> Iterator[Rule]:
    yield from method.limits(form, dtype)
    if method.work:
        yield one_draw_rule(method.name, (work or method.work(form)).worst)
