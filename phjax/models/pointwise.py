"""A distribution's functions at points: outside its support too, and in a precision that serves."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import PartitionSpec

from phjax.arrays import Array, compiled, constant, default_float, is_traced, namespace
from phjax.linalg.floats import Scaled
from phjax.models.implicit import as_quantile
from phjax.models.model import nan_unless, on_host, remembered, settle, validate
from phjax.models.rules import all_hold, enforce


def fits(host: Any, dtype: np.dtype) -> bool:
    """Whether a model on the host keeps its digits when it is rounded to `dtype`."""
    rules = partial(host._evaluation_rules, dtype)
    return remembered(host, ("fits", dtype), lambda: all(rule.ok for rule in rules()))


def at_points(model: Any, name: str, too_fine: bool, *points: Array) -> Any:
    """In JAX; but on the host where JAX's precision would not do and nothing is traced."""
    dtype, validated = default_float(), validate(model)
    if validated:
        host = on_host(model)
        too_fine |= not fits(host, dtype)
        if too_fine and is_traced(points):
            enforce(host._evaluation_rules(dtype))
        elif too_fine:
            if not fits(host, dtype):
                enforce(host._precision_rules(np.dtype(float)))
            with np.errstate(all="ignore"):
                flat = (np.asarray(part, float).ravel() for part in points)
                result = _evaluate(host, name, *flat).reshape(points[0].shape)
                return jnp.asarray(result.astype(dtype))
    with np.errstate(over="ignore"):
        return _in_jax(model, [part.astype(dtype) for part in points], name, validated)


@compiled(2, 3)
def _in_jax(model: Any, points: list[Array], name: str, validated: bool) -> jax.Array:
    def on_block(model: Any, points: list[Array]) -> jax.Array:
        model, valid = settle(model, validated)
        if not validated:
            valid &= all_hold(constant(model)._evaluation_rules(default_float()))
        return nan_unless(valid, _evaluate(model, name, *points))

    sharding = jax.typeof(points[0]).sharding
    if not any(sharding.spec):
        return on_block(model, points)
    # Points that are sharded explicitly stay where they are.
    specs = {"in_specs": (PartitionSpec(), sharding.spec), "out_specs": sharding.spec}
    return jax.shard_map(on_block, mesh=sharding.mesh, check_vma=False, **specs)(model, points)


def log_tail(tail: Scaled, other: Scaled) -> Array:
    xp = namespace(tail)
    rest = other.value()
    return xp.where(rest < 0.5, xp.log1p(-xp.where(rest < 0.5, rest, 0)), tail.log())


def _tail(tail: Scaled, other: Scaled) -> Array:
    # Taking the larger tail from the smaller keeps both within [0, 1].
    return namespace(tail).where(other.value() < 0.5, 1 - other.value(), tail.value())


# Each function, with its value below the support and above it.
_FUNCTIONS = {
    "pdf": (lambda v: v.pdf.value(), 0.0, 0.0),
    "logpdf": (lambda v: v.pdf.log(), -np.inf, -np.inf),
    "cdf": (lambda v: _tail(v.cdf, v.sf), 0.0, 1.0),
    "logcdf": (lambda v: log_tail(v.cdf, v.sf), -np.inf, 0.0),
    "sf": (lambda v: _tail(v.sf, v.cdf), 1.0, 0.0),
    "logsf": (lambda v: log_tail(v.sf, v.cdf), 0.0, -np.inf),
    "hazard": (lambda v: v.pdf.over(v.sf), 0.0, np.nan),
}


def _evaluate(model: Any, name: str, *points: Array) -> Array:
    return _quantile_at(model, *points) if name == "quantile" else _value_at(model, name, *points)


def _value_at(model: Any, name: str, x: Array) -> Array:
    xp = namespace(x)
    function, below, above = _FUNCTIONS[name]
    low, high = model._support()
    inside = (x >= low) & (x <= high) & xp.isfinite(x)
    result = function(model._values(xp.where(inside, x, constant(low))))
    outside = xp.where(xp.isnan(x), np.nan, xp.where(x < low, below, above))
    return xp.where(inside, result, outside)


def _quantile_at(model: Any, lower: Array, upper: Array) -> Array:
    xp = namespace(lower)
    inside = (lower > 0) & (upper > 0)
    tails = xp.where(inside, lower, 0.5), xp.where(inside, upper, 0.5)
    x = constant(model)._quantile(*constant(tails))
    x = as_quantile(model, x, tails[0]) if xp is jnp else x
    low, high = model._support()
    return xp.where(inside, x, xp.where(lower == 0, low, xp.where(upper == 0, high, np.nan)))
