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
from phjax.models.underflow import nan_where_lost, underflows

# Up to this many points, a function takes far longer to compile than all of them take to run.
_FEW = 2**10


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
        elif too_fine or (underflows(model) and not is_traced(points)):
            if not fits(host, dtype):
                enforce(host._precision_rules(np.dtype(float)))
            with np.errstate(all="ignore"):
                flat = (np.asarray(part, float).ravel() for part in points)
                result = _evaluate(host, (name,), *flat)[name].reshape(points[0].shape)
                return jnp.asarray(result.astype(dtype))
    together = name in _FUNCTIONS and points[0].size <= _FEW and validated and not is_traced(points)
    # JAX's debugging modes would stop at a NaN or an infinity in a function that nobody asked for.
    watched = jax.config.jax_debug_nans or jax.config.jax_debug_infs  # type: ignore[attr-defined]
    names = tuple(_FUNCTIONS) if together and not watched else (name,)
    with np.errstate(over="ignore"):
        rounded = [part.astype(dtype) for part in points]
        return nan_where_lost(model, lambda law: _in_jax(law, rounded, names, validated)[name])


@compiled(2, 3)
def _in_jax(model: Any, points: list[Array], names: tuple[str, ...], validated: bool) -> Any:
    def on_block(model: Any, points: list[Array]) -> dict[str, Array]:
        model, valid = settle(model, validated)
        if not validated:
            valid &= all_hold(constant(model)._evaluation_rules(default_float()))
        return nan_unless(valid, _evaluate(model, names, *points))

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


def _evaluate(model: Any, names: tuple[str, ...], *points: Array) -> dict[str, Array]:
    if names == ("quantile",):
        return {"quantile": _quantile_at(model, *points)}
    return _values_at(model, names, *points)


def _values_at(model: Any, names: tuple[str, ...], x: Array) -> dict[str, Array]:
    xp = namespace(x)
    low, high = model._support()
    inside = (x >= low) & (x <= high) & xp.isfinite(x)
    values = model._values(xp.where(inside, x, constant(low)))

    def read(function: Any, below: float, above: float) -> Array:
        outside = xp.where(xp.isnan(x), np.nan, xp.where(x < low, below, above))
        return xp.where(inside, function(values), outside)

    return {name: read(*_FUNCTIONS[name]) for name in names}


def _quantile_at(model: Any, lower: Array, upper: Array) -> Array:
    xp = namespace(lower)
    inside = (lower > 0) & (upper > 0)
    tails = xp.where(inside, lower, 0.5), xp.where(inside, upper, 0.5)
    x = constant(model)._quantile(*constant(tails))
    x = as_quantile(model, x, tails[0]) if xp is jnp else x
    low, high = model._support()
    return xp.where(inside, x, xp.where(lower == 0, low, xp.where(upper == 0, high, np.nan)))
