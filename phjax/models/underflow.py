"""Rates and probabilities too small for float32, which can still decide a far tail."""

from collections.abc import Callable

import jax
import numpy as np

from phjax.arrays import Array, constant, default_float, is_traced
from phjax.models.model import M, nan_unless, remembered
from phjax.models.rules import FLOAT32_LOST, FLOAT32_RANGE, Rule, all_hold


def underflows(model: M) -> bool:
    """Whether JAX's default float may lose a concrete parameter, or its products."""
    return default_float() == np.float32 and remembered(
        model, "underflows", lambda: bool(_raised(model, FLOAT32_RANGE[0]))
    )


def nan_where_lost(model: M, evaluate: Callable[[M], Array]) -> Array:
    """`evaluate(model)`, with NaN where it depends on the entries that float32 loses."""
    result = evaluate(model)
    if not underflows(model) or not (raised := _raised(model, FLOAT32_LOST)):
        return result
    twin = jax.tree.map(lambda leaf: leaf, model)
    vars(twin).update(raised)
    one, other = constant((result, evaluate(twin)))
    same = jax.numpy.isclose(one, other, rtol=1e-5, atol=1e-20, equal_nan=True)
    message = "a parameter too small for float32 changes this value; use float64 (jax_enable_x64)"
    all_hold([Rule(same, one, message)])
    return nan_unless(same, result)


def _raised(model: M, below: float) -> dict[str, np.ndarray]:
    """The concrete arrays that have entries `below`, with those raised to what float32 keeps."""
    raised = {}
    for name, parameter in model._PARAMETERS.items():
        if parameter.ndim and not is_traced(getattr(model, name)):
            array = np.asarray(getattr(model, name), float)
            if (small := (array != 0) & (abs(array) < below)).any():
                least = FLOAT32_RANGE[0] * abs(array).max(-1, keepdims=True, initial=1)
                raised[name] = np.where(small, np.sign(array) * least, array)
    return raised
