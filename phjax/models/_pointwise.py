"""A distribution's functions at points: outside its support too, and in a precision that serves."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import PartitionSpec

from phjax._arrays import Array, compiled, default_float, is_traced, namespace, stop_gradient
from phjax.linalg._floats import Scaled, log_tail
from phjax.models._form import Law
from phjax.models._implicit import as_quantile
from phjax.models._lowering import (
    batch_shape_of,
    device_form,
    form_class,
    host_form,
    nan_unless,
    over_laws,
    validate,
)
from phjax.models._mapping import at_each, each_on_host
from phjax.models._rules import all_hold, enforce
from phjax.models._underflow import nan_where_lost, underflows

if TYPE_CHECKING:
    from phjax.models._distribution import Distribution
    from phjax.models._model import Model

# Up to this many points, a function takes far longer to compile than all of them take to run.
_FEW = 2**10


def at_points(model: "Distribution", name: str, too_fine: bool, *points: Array) -> Any:
    """In JAX; but on the host where JAX's precision would not do and nothing is traced."""
    dtype, validated = default_float(), validate(model)
    if validated and model.batch_shape:
        # Whether float32 would do for a law whose terms cancel is too slow to ask of each.
        cancels = form_class(model).evaluation_rules is not Law.evaluation_rules  # type: ignore[attr-defined]
        if (too_fine or cancels or underflows(model)) and not is_traced(points):
            return broadcast_on_host(_on_host, model, name, points)
        validated = not cancels
    elif validated:
        host = host_form(model)
        too_fine |= not host.fits(dtype)
        if too_fine and is_traced(points):
            enforce(host.evaluation_rules(dtype))
        elif too_fine or (underflows(model) and not is_traced(points)):
            with np.errstate(all="ignore"):
                flat = [np.asarray(part, float).ravel() for part in points]
                result = _on_host((model, flat), name).reshape(points[0].shape)
                return jnp.asarray(result.astype(dtype))
    together = name in FUNCTIONS and points[0].size <= _FEW and validated and not is_traced(points)
    together &= not model.batch_shape
    # JAX's debugging modes would stop at a NaN or an infinity in a function that nobody asked for.
    watched = jax.config.jax_debug_nans or jax.config.jax_debug_infs  # type: ignore[attr-defined]
    names = tuple(FUNCTIONS) if together and not watched else (name,)
    with np.errstate(over="ignore"):
        rounded = [part.astype(dtype) for part in points]
        return nan_where_lost(model, lambda model: _in_jax(model, rounded, names, validated)[name])


def broadcast(function: Callable[..., Any], model: "Model", *points: Array) -> Any:
    """Inside `jit`: `function(law, *points)`, with the points broadcast against a batch."""
    if not (shape := batch_shape_of(model)):
        return function(model, *points)
    return at_each(
        lambda own: over_laws(function, model, *own, points=own[0].shape[-1]), shape, points
    )


def broadcast_on_host(
    function: Callable[..., Array], model: "Distribution", name: str, points: Sequence[Array]
) -> jax.Array:
    """`function((law, points), name)` in float64, for a concrete batch and concrete points."""
    shape, wide = model.batch_shape, [np.asarray(part, float) for part in points]
    result = at_each(lambda own: each_on_host(function, shape, (model, own), name), shape, wide)
    with np.errstate(over="ignore"):
        return jnp.asarray(result.astype(default_float()))


def _on_host(law_and_points: tuple["Distribution", Sequence[Array]], name: str) -> Array:
    model, points = law_and_points
    if is_traced(model):
        return _in_jax(model, points, (name,), False)[name]
    host = host_form(model)
    if not host.fits(default_float()):
        enforce(host.inversion_rules(np.dtype(float)))
    return _evaluate(host, (name,), *points)[name]


@compiled(2, 3)
def _in_jax(
    model: "Distribution", points: list[Array], names: tuple[str, ...], validated: bool
) -> Any:
    def of_one(model: "Distribution", *points: Array) -> dict[str, Array]:
        law, valid = device_form(model, validated)
        if not validated:
            valid &= all_hold(stop_gradient(law).evaluation_rules(default_float()))
        return nan_unless(valid, _evaluate(law, names, *points))

    sharding = jax.typeof(points[0]).sharding
    if model.batch_shape or not any(sharding.spec):
        return broadcast(of_one, model, *points)
    # Points that are sharded explicitly stay where they are.
    specs = {
        "in_specs": (PartitionSpec(), *[sharding.spec] * len(points)),
        "out_specs": sharding.spec,
    }
    return jax.shard_map(of_one, mesh=sharding.mesh, check_vma=False, **specs)(model, *points)


def _tail(tail: Scaled, other: Scaled) -> Array:
    # Taking the larger tail from the smaller keeps both within [0, 1].
    return namespace(tail).where(other.value() < 0.5, 1 - other.value(), tail.value())


# Each function, with its value below the support and above it.
FUNCTIONS = {
    "pdf": (lambda v: v.pdf.value(), 0.0, 0.0),
    "logpdf": (lambda v: v.pdf.log(), -np.inf, -np.inf),
    "cdf": (lambda v: _tail(v.cdf, v.sf), 0.0, 1.0),
    "logcdf": (lambda v: log_tail(v.cdf, v.sf), -np.inf, 0.0),
    "sf": (lambda v: _tail(v.sf, v.cdf), 1.0, 0.0),
    "logsf": (lambda v: log_tail(v.sf, v.cdf), 0.0, -np.inf),
    "hazard": (lambda v: v.pdf.over(v.sf), 0.0, np.nan),
}


def _evaluate(law: Law, names: tuple[str, ...], *points: Array) -> dict[str, Array]:
    if names == ("quantile",):
        return {"quantile": _quantile_at(law, *points)}
    if names == ("stop_loss",):
        return {"stop_loss": _stop_loss_at(law, *points)}
    return _values_at(law, names, *points)


def _values_at(law: Law, names: tuple[str, ...], x: Array) -> dict[str, Array]:
    xp = namespace(x)
    low, high = law.support()
    inside = (x >= low) & (x <= high) & xp.isfinite(x)
    values = law.values(xp.where(inside, x, stop_gradient(low)))

    def read(function: Any, below: float, above: float) -> Array:
        outside = xp.where(xp.isnan(x), np.nan, xp.where(x <= low, below, above))
        return xp.where(inside, function(values), outside)

    return {name: read(*FUNCTIONS[name]) for name in names}


def _stop_loss_at(law: Law, d: Array) -> Array:
    xp = namespace(d)
    low, high = law.support()
    # Below the support it is the mean less d.
    nearest = xp.where(d < low, low, d)
    inside = (nearest < high) & xp.isfinite(nearest)
    within = law.stop_loss(xp.where(inside, nearest, stop_gradient(xp.clip(0.0, low, high))))
    outside = xp.where(d >= high, 0, -d)
    return xp.where(inside, within + xp.where(d < low, low - d, 0), outside)


def _quantile_at(law: Law, lower: Array, upper: Array) -> Array:
    xp = namespace(lower)
    inside = (lower > 0) & (upper > 0)
    tails = xp.where(inside, lower, 0.5), xp.where(inside, upper, 0.5)
    x = stop_gradient(law).quantile(*stop_gradient(tails))
    x = as_quantile(law, x, tails[0]) if xp is jnp else x
    low, high = law.support()
    return xp.where(inside, x, xp.where(lower == 0, low, xp.where(upper == 0, high, np.nan)))
