"""Samplers' plans and path states as plain data: tuples, NumPy arrays and tagged dictionaries.

A sampler does not hold its model, so what a kernel reads is a stored format. When a class below
changes, keep its line and give it a function that builds today's plan from those fields; then add
a line, under a new tag, for the new class.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.tree_util import Partial

from phjax._pickles import Pickled
from phjax._pickles._format import FIELDS, StandIn
from phjax.bounded import _gamma, _interval, _normal, _tabulated, _uniform, _weibull
from phjax.linalg.invert import SearchTable, ladder_quantile
from phjax.linalg.ladder import Ladder, Rung
from phjax.methods.blocks import Blocks
from phjax.methods.branches import Routes
from phjax.methods.method import Cost
from phjax.methods.rejection import Plan
from phjax.methods.simple_count import Branches
from phjax.methods.simple_play import Stages
from phjax.methods.table.layout import Table
from phjax.methods.walk import Walk
from phjax.sampling.arrivals import Arrivals, PathState
from phjax.streams import Words
from phjax.variates.discrete import Choices

TAG = "phjax"

# Each is called with the fields that `FIELDS` lists, by name.
BUILDERS: dict[str, Callable[..., Any]] = {
    "Arrivals": Arrivals,
    "PathState": PathState,
    "Cost": Cost,
    "Words": Words,
    "Choices": Choices,
    "Walk": Walk,
    "Branches": Branches,
    "Stages": Stages,
    "Routes": Routes,
    "Blocks": Blocks,
    "Rejection": Plan,
    "Table": Table,
    "Ladder": Ladder,
    "Rung": Rung,
    "SearchTable": SearchTable,
    "Span": _interval.Span,
    "Flat": _uniform._Flat,
    "CutExponential": _weibull._CutExponential,
    "CutWeibull": _weibull._CutWeibull,
    "CutNormal": _normal._CutNormal,
    "CutGamma": _gamma._CutGamma,
    "Knots": _tabulated._Knots,
}
# The functions that a plan of "inversion" binds to their first arguments.
QUANTILES: dict[str, Callable[..., Any]] = {
    "LadderQuantile": ladder_quantile,
    "IntervalQuantile": _interval._quantile,
    "TabulatedQuantile": _tabulated._quantile,
}
_TAGS = {live: tag for tag, live in (BUILDERS | QUANTILES).items()}


def store(value: Any) -> Any:
    """`value` without internal classes or JAX's own. What belongs to neither stays as it is."""
    if isinstance(value, jax.Array) and not isinstance(value, jax.core.Tracer):
        if jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
            data = np.array(jax.random.key_data(value))
            return {TAG: "Key", "data": data, "impl": jax.random.key_impl(value)}
        return {TAG: "Array", "value": np.array(value)}
    if type(value) is tuple:
        return tuple(map(store, value))
    if isinstance(value, Partial):
        function: Any = value.func
        tag = function.tag if _stands_in(function) else _TAGS.get(function)
        if tag is None and function is getattr(type(value.args[0]), "_quantile", None):
            tag = "ModelQuantile"
        return _tagged(tag, function, value.args)
    if isinstance(value, StandIn):
        return _tagged(value.tag, value, value)
    if type(value).__module__.startswith("phjax.") and not isinstance(value, Pickled):
        tag = _TAGS.get(type(value))
        same = tag is not None and value._fields == FIELDS[tag]
        return _tagged(tag if same else None, type(value), value)
    return value


def rebuild(stored: Any) -> Any:
    """The reverse of `store`."""
    if type(stored) is tuple:
        return tuple(map(rebuild, stored))
    if type(stored) is not dict or TAG not in stored:
        return stored
    tag, fields = stored[TAG], {name: rebuild(part) for name, part in stored.items() if name != TAG}
    if tag == "Key":
        return jax.random.wrap_key_data(fields["data"], impl=fields["impl"])
    if tag == "Array":
        # With x64 off JAX would round float64, which NumPy keeps until it is turned on.
        value = fields["value"]
        kept = jax.dtypes.canonicalize_dtype(value.dtype) == value.dtype
        with jax.ensure_compile_time_eval():
            return jax.device_put(value) if kept else value
    if tag == "ModelQuantile":
        return Partial(type(fields["model"])._quantile, fields["model"])
    if tag in QUANTILES:
        return Partial(QUANTILES[tag], *(fields[name] for name in FIELDS[tag]))
    if tag not in BUILDERS:
        raise ValueError(
            f"this pickle holds a {tag}, which only a later phjax reads; upgrade phjax"
        )
    return BUILDERS[tag](**fields)


def _stands_in(function: Any) -> bool:
    return isinstance(function, type) and issubclass(function, StandIn)


def _tagged(tag: str | None, source: Any, parts: Any) -> dict[str, Any]:
    if tag is None:
        raise TypeError(f"{source!r} is not in the stored format of {__name__}")
    return {TAG: tag, **dict(zip(FIELDS[tag], map(store, parts), strict=True))}
