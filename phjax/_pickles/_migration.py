"""Opens the pickles of version 0.1.0, which hold internal module paths and classes' attributes.

Every name that they can hold is listed here, and resolves whether or not its module still exists.
An internal class that stays at its old path under its old name is found first, so rename one whose
fields change.
"""

import copy
import sys
import warnings
from functools import cache
from importlib.machinery import ModuleSpec, PathFinder
from pathlib import Path
from types import ModuleType, SimpleNamespace
from typing import Any

from phjax._pickles import public, public_names
from phjax._pickles._format import FIELDS, StandIn

# By old module: each name, with its tag or its public name after a colon where that differs.
OLD_NAMES = {
    "adapters/_ciw": "CiwDistribution CiwBatchSizes _Streams",
    "adapters/_draws": "Draws",
    "adapters/_numpyro": "NumPyroDistribution",
    "bounded/_gamma": "Gamma _CutGamma:BareGamma",
    "bounded/_interval": "Span _quantile:IntervalQuantile",
    "bounded/_normal": "Normal _CutNormal:BareNormal",
    "bounded/_tabulated": "Tabulated _Knots:BareKnots _quantile:TabulatedQuantile",
    "bounded/_uniform": "Uniform _Flat:BareFlat",
    "bounded/_weibull": (
        "Exponential Weibull _CutExponential:BareExponential _CutWeibull:BareWeibull"
    ),
    "linalg/invert": "SearchTable ladder_quantile:LadderQuantile",
    "linalg/ladder": "Ladder Rung",
    "methods/blocks": "Blocks",
    "methods/branches": "Routes",
    "methods/method": "Cost",
    "methods/rejection": "Plan:Rejection",
    "methods/simple_count": "Branches",
    "methods/simple_play": "Stages",
    "methods/table/layout": "Table",
    "methods/walk": "Walk",
    "models/cox": "Coxian GeneralizedCox",
    "models/matrix_exponential": "MatrixExponential",
    "models/mixtures": "HyperErlang HyperExponential ErlangMixture",
    "models/phase_type": "PhaseType",
    "models/processes": "MarkovArrivalProcess RationalArrivalProcess",
    "models/series": "Acyclic Monocyclic",
    "reference/_combined": "CombinedGenerator",
    "reference/_forms": "FeedbackErlangForm",
    "reference/_processes": "Path",
    "reference/_source": "CountingSource _nonzero_uniform",
    "sampling/arrivals": "Arrivals PathState arrivals",
    "sampling/draw": "sample prepare chunks",
    "sampling/sampler": "Sampler",
    "streams": "Words",
    "transform/errors": "ConversionError",
    "variates/discrete": "Choices",
}
_MODULES = {"phjax." + path.replace("/", "."): names for path, names in OLD_NAMES.items()}

# The attributes of each model: its leaves in order, before those in `_rest`; and its options.
_OLD_MODELS = {
    "PhaseType": ("alpha A", ""),
    "MatrixExponential": ("alpha A", ""),
    "HyperExponential": ("probs rates", ""),
    "HyperErlang": ("probs rates", "orders"),
    "Acyclic": ("alpha rates", ""),
    "Monocyclic": ("alpha rates feedback", "orders"),
    "Coxian": ("exit_probs rates", ""),
    "GeneralizedCox": ("probs stage_rates", "lengths"),
    "MarkovArrivalProcess": ("matrices _initial", "_has_initial"),
    "RationalArrivalProcess": ("matrices _initial", "_has_initial"),
    "bounded.Uniform": ("low high offset", ""),
    "bounded.Exponential": ("low high offset given_mean", ""),
    "bounded.Normal": ("low high offset loc scale", ""),
    "bounded.Gamma": ("low high offset given_mean", ""),
    "bounded.Weibull": ("low high offset given_mean _shape", "_shape_is_given"),
    "bounded.Tabulated": ("probs values offset", "nearest"),
}
# The attributes of the other classes. Without their underscores they are the fields of format 1.
_OLD_ATTRIBUTES = {
    "Sampler": "method dtype _plan _valid _steps _widest",
    "adapters.Draws": "_key _source _method _size _first _used _x64 _state _values _marks",
    "adapters.CiwDistribution": "_streams _source _draws",
    "adapters.CiwBatchSizes": "",
    "adapters.NumPyroDistribution": "model atom method",
}


class _Streams:
    """Holds the attributes `unused` and `taken`."""


def released_fields(thing: Any, attributes: dict[str, Any]) -> dict[str, Any]:
    """The fields of format 1, from the attributes that `thing` had in version 0.1.0."""
    known = _OLD_MODELS.keys() | _OLD_ATTRIBUTES.keys()
    kind, rest = next(name for name in public_names(type(thing)) if name in known), dict(attributes)
    if kind in _OLD_MODELS:
        parameters, options = (tuple(map(rest.pop, names.split())) for names in _OLD_MODELS[kind])
        return {"options": options, "leaves": (*parameters, *rest.pop("_rest")), "added": rest}
    fields = {name.lstrip("_"): rest.pop(name) for name in _OLD_ATTRIBUTES[kind].split()}
    if kind == "Sampler":
        return _unless_rounded(fields)
    if kind == "adapters.Draws":
        _check_path(fields)
    if kind == "adapters.CiwDistribution":
        fields["streams"] = vars(fields["streams"])
    return fields | {"added": rest}


def _unless_rounded(sampler: dict[str, Any]) -> dict[str, Any]:
    if sampler["widest"] is None or not _jax_rounds():
        return sampler
    # A table is laid out for its float type.
    ruined = sampler["method"] == "table" and sampler["dtype"] == "float64"
    _warn_of_rounding("sampler", ", so its samples are NaN" if ruined else "")
    return sampler | {"valid": False} if ruined else sampler


def _check_path(draws: dict[str, Any]) -> None:
    import jax

    # A sampler warns for itself. Whole numbers, as in the state of Play, have lost nothing.
    if draws["x64"] and _jax_rounds() and not isinstance(draws["source"], public("Sampler")):
        leaves = jax.tree.leaves((draws["source"], draws["state"]))
        arrays = [leaf for leaf in leaves if isinstance(leaf, jax.Array)]
        if any(entry % 1 for array in arrays for entry in jax.device_get(array).flat):
            _warn_of_rounding("Draws")


def _jax_rounds() -> bool:
    """With x64 off, JAX has rounded its float64 arrays before they get here."""
    import jax

    return bool(jax.dtypes.canonicalize_dtype(float) != "float64")


def _warn_of_rounding(what: str, effect: str = "") -> None:
    warnings.warn(
        f"this {what} was pickled in float64 by phjax 0.1.0, and JAX has rounded it to float32"
        f"{effect}; turn on jax_enable_x64 and load it again",
        RuntimeWarning,
        stacklevel=5,
    )


def _resolve(module: str, name: str) -> Any:
    entries = (entry.partition(":") for entry in _MODULES.get(module, "").split())
    today = next((new or old for old, _, new in entries if old == name), None)
    if today is None:
        raise AttributeError(f"module {module!r} has no attribute {name!r}")
    if name == "_Streams":
        return _Streams
    if name == "ErlangMixture":
        return SimpleNamespace(_quantile=type("_quantile", (StandIn,), {"tag": "ModelQuantile"}))
    if today in FIELDS and name not in ("Arrivals", "Cost"):
        return type(name, (StandIn,), {"tag": today})
    package = module.split(".")[1]
    at_top = package in ("methods", "models", "sampling")
    return public(today if at_top else f"{package}.{today}")


def _with_old_names(name: str) -> ModuleType:
    module = ModuleType(name)
    vars(module)["__getattr__"] = lambda attribute: _resolve(name, attribute)
    return module


def _exists(name: str) -> bool:
    folder = Path(__file__).parents[2].joinpath(*name.split(".")[:-1])
    # A folder that holds only stale bytecode has a spec, but no origin.
    spec = PathFinder.find_spec(name.rpartition(".")[2], [str(folder)])
    return spec is not None and spec.origin is not None


@cache
def _stand_in_modules() -> set[str]:
    """Put the old paths that are gone into `sys.modules`, and return them.

    Importing one would also bind it in its package, and so hide the function `arrivals`.
    """
    gone = set()
    # In a frozen program no module has a file, and real ones would be shadowed.
    for name in _MODULES if _exists(__name__) else ():
        while not _exists(name):
            gone.add(name)
            sys.modules.setdefault(name, _with_old_names(name))
            name = name.rpartition(".")[0]
    return gone


def find_spec(name: str, path: Any) -> ModuleSpec | None:
    """A module that is still at its old path loads as usual, and gains the names that left it."""
    loader: Any
    if name in _stand_in_modules():
        spec, loader = ModuleSpec(name, None), SimpleNamespace(exec_module=lambda _: None)
    elif name in _MODULES and (found := PathFinder.find_spec(name, path)):
        spec, loader = found, copy.copy(found.loader)
    else:
        return None
    loader.create_module = lambda _: _with_old_names(name)
    spec.loader = loader
    return spec
