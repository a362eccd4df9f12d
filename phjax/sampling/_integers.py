"""Integer samples: their type, and 64 bits where JAX has only 32."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from phjax._arrays import default_float, is_traced
from phjax._errors import Refusal
from phjax.methods._counts import digits_bound, digits_held
from phjax.models import DiscretePhaseType
from phjax.models._lowering import host_form

_NEEDS_X64 = (
    "these counts are int64, and with JAX's x64 mode off only NumPy holds those. Call "
    "jax.config.update('jax_enable_x64', True) first, or draw from one concrete law outside jit "
    "and vmap, with no out_sharding"
)


def integer_type(model: DiscretePhaseType, dtype: Any) -> np.dtype:
    """By default JAX's integer, or int64 for a concrete law whose counts may pass that."""
    x64, single = default_float() == np.float64, not (is_traced(model) or model.batch_shape)
    if dtype is None or dtype is int:
        long = x64 or (single and digits_bound(host_form(model)) > digits_held(np.dtype(np.int32)))
        return np.dtype(np.int64 if long else np.int32)
    if not any(np.dtype(kind) == dtype for kind in (np.int32, np.int64)):
        raise Refusal(f"dtype must be int32 or int64 for a DiscretePhaseType; got {dtype!r}")
    if np.dtype(dtype) == np.int64 and not (x64 or single):
        raise Refusal(_NEEDS_X64)
    return np.dtype(dtype)


def in_numpy(draw: Callable[[], jax.Array], sharded: bool) -> Any:
    """What `draw` gives with x64 on. As a JAX array it would be cut to 32 bits at its next use."""
    with jax.enable_x64(True):
        if sharded or is_traced(samples := draw()):
            raise Refusal(_NEEDS_X64)
        return np.asarray(samples)


def or_missing(valid: jax.Array, samples: jax.Array) -> jax.Array:
    """NaN for the samples of a traced model that is not `valid`, and -1 among integers."""
    return jnp.where(valid, samples, -1 if samples.dtype.kind == "i" else np.nan)


def is_missing(samples: np.ndarray) -> np.ndarray:
    return samples < 0 if samples.dtype.kind == "i" else np.isnan(samples)
