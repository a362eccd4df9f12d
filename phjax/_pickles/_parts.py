"""Samplers' plans and path states as plain data: tuples, NumPy arrays and tagged dictionaries.

A sampler does not hold its model, so what a kernel reads is a stored format. When a class below
changes, keep its line and give it a function that builds today's plan from those fields; then add
a line, under a new tag, for the new class.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
from jax.tree_util import Partial

from phjax._errors import Refusal
from phjax._pickles import Pickled
from phjax._pickles._format import FIELDS, StandIn
from phjax._streams import Words
from phjax.bounded import _gamma, _interval, _normal, _tabulated, _uniform, _weibull
from phjax.linalg._invert import SearchTable, ladder_quantile
from phjax.linalg._ladder import Ladder, Rung
from phjax.methods._alias import DigitGroups
from phjax.methods._bisection import Halvings
from phjax.methods._blocks import Blocks
from phjax.methods._branches import Routes
from phjax.methods._method import Cost
from phjax.methods._rejection import Plan
from phjax.methods._reward_play import RewardWalk
from phjax.methods._simple_count import Branches
from phjax.methods._simple_play import Stages
from phjax.methods._walk import Walk
from phjax.methods.table._layout import Table
from phjax.models._form import Law
from phjax.models._lowering import host_form
from phjax.models._mixtures import ErlangMixture
from phjax.models._window import Window, mapped_quantile, solved_quantile
from phjax.sampling._arrivals import Arrivals, PathState
from phjax.variates._aliases import Aliases
from phjax.variates._discrete import Choices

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
    "Flat": _uniform.Flat,
    "CutExponential": _weibull.CutExponential,
    "CutWeibull": _weibull.CutWeibull,
    "CutNormal": _normal.CutNormal,
    "CutGamma": _gamma.CutGamma,
    "Knots": _tabulated.Knots,
    "ErlangMixture": ErlangMixture,
    "Halvings": Halvings,
    "Aliases": Aliases,
    "DigitGroups": DigitGroups,
    "RewardWalk": RewardWalk,
    # The plans of "inversion".
    "LadderQuantile": lambda ladder, top: Partial(ladder_quantile, ladder, top),
    "Quantile": lambda law: law.inverse(),
    "Window": Window,
    "MappedQuantile": lambda window, inverse: Partial(mapped_quantile, window, inverse),
    "SolvedQuantile": lambda window, law: Partial(solved_quantile, window, law),
    # Version 0.1.0 kept parts of a law apart from it, and left out the mean, which no draw needs.
    "BareFlat": partial(partial, _uniform.Flat),
    "BareExponential": partial(partial, _weibull.CutExponential, mean=np.zeros(())),
    "BareWeibull": partial(partial, _weibull.CutWeibull, mean=np.zeros(())),
    "BareNormal": partial(partial, _normal.CutNormal),
    "BareGamma": partial(partial, _gamma.CutGamma, mean=np.zeros(())),
    "BareKnots": partial(partial, _tabulated.Knots),
    "IntervalQuantile": lambda law, span: law(span=span).inverse(),
    "TabulatedQuantile": lambda knots, **rest: knots(**rest).inverse(),
    "ModelQuantile": lambda model: host_form(model).inverse(),
}
_TAGS = {live: tag for tag, live in BUILDERS.items()}
_INVERSES = {
    ladder_quantile: "LadderQuantile",
    mapped_quantile: "MappedQuantile",
    solved_quantile: "SolvedQuantile",
}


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
        tag = _INVERSES.get(function, "Quantile")
        return _tagged(getattr(function, "tag", tag), function, value.args)
    if isinstance(value, StandIn):
        return _tagged(value.tag, value, value)
    if type(value).__module__.startswith("phjax.") and not isinstance(value, Pickled):
        parts = vars(value) if isinstance(value, Law) else value._asdict()
        names = tuple(name for name in parts if name not in ("from_float32", "_cache"))
        known = _TAGS.get(type(value), "")
        return _tagged(known if names == FIELDS.get(known) else None, value, map(parts.get, names))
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
    if tag not in BUILDERS:
        raise Refusal(f"this pickle holds a {tag}, which only a later phjax reads; upgrade phjax")
    return BUILDERS[tag](**fields)


def _tagged(tag: str | None, source: Any, parts: Any) -> dict[str, Any]:
    if tag is None:
        raise TypeError(f"{source!r} is not in the stored format of {__name__}")
    return {TAG: tag, **dict(zip(FIELDS[tag], map(store, parts), strict=True))}
