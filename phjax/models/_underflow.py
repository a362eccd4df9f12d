"""Rates and probabilities too small for float32, which can still decide a far tail."""

from collections.abc import Callable

import jax
import numpy as np

from phjax._arrays import default_float, is_traced, stop_gradient
from phjax._cache import cached
from phjax.models._lowering import M, batch_shape_of, nan_unless, parameters_of
from phjax.models._rules import FLOAT32_LOST, FLOAT32_RANGE, Rule, all_hold


@cached
def underflows(model: M) -> bool:
    """Whether JAX's default float may lose a concrete parameter, or its products."""
    return default_float() == np.float32 and bool(_raised(model, FLOAT32_RANGE[0]))


def nan_where_lost(model: M, evaluate: Callable[[M], jax.Array]) -> jax.Array:
    """`evaluate(model)`, with NaN where it depends on the entries that float32 loses."""
    result = evaluate(model)
    if not underflows(model) or not (raised := _raised(model, FLOAT32_LOST)):
        return result
    twin = jax.tree.map(lambda leaf: leaf, model)
    vars(twin).update(raised)
    one, other = stop_gradient((result, evaluate(twin)))
    same = jax.numpy.isclose(one, other, rtol=1e-5, atol=1e-20, equal_nan=True)
    message = "a parameter too small for float32 changes this value; use float64 (jax_enable_x64)"
    all_hold([Rule(same, one, message)])
    return nan_unless(same, result)


def _raised(model: M, below: float) -> dict[str, np.ndarray]:
    """The concrete arrays that have entries `below`, with those raised to what float32 keeps."""
    raised = {}
    for name, parameter in parameters_of(model).items():
        if np.ndim(parameter) > len(batch_shape_of(model)) and not is_traced(parameter):
            array = np.asarray(parameter, float)
            if (small := (array != 0) & (abs(array) < below)).any():
                least = FLOAT32_RANGE[0] * abs(array).max(-1, keepdims=True, initial=1)
                raised[name] = np.where(small, np.sign(array) * least, array)
    return raised
