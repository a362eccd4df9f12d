"""Random variates from phase-type and matrix-exponential laws and arrival processes, in JAX."""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec, PathFinder
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from phjax import adapters, bounded, compose, fit, plot, reference, transform  # noqa: F401
    from phjax import unconstrained as unconstrained
    from phjax.files import *  # noqa: F403
    from phjax.methods import Cost  # noqa: F401
    from phjax.models import *  # noqa: F403
    from phjax.sampling import *  # noqa: F403

__version__ = "0.2.0"

# Names load on first use, so that `phjax.reference` and `phjax --help` never import JAX.
_HOMES = {
    "Acyclic": "models",
    "Coxian": "models",
    "DiscretePhaseType": "models",
    "Distribution": "models",
    "GeneralizedCox": "models",
    "HyperErlang": "models",
    "HyperExponential": "models",
    "MarkovArrivalProcess": "models",
    "MatrixExponential": "models",
    "Monocyclic": "models",
    "MultivariatePhaseType": "models",
    "PhaseType": "models",
    "RationalArrivalProcess": "models",
    "Truncated": "models",
    "Cost": "methods",
    "Arrivals": "sampling",
    "Sampler": "sampling",
    "arrival_times": "sampling",
    "arrivals": "sampling",
    "chunks": "sampling",
    "cost": "sampling",
    "counts": "sampling",
    "prepare": "sampling",
    "sample": "sampling",
    "load": "files",
    "read_trace": "files",
    "save": "files",
}
_SUBMODULES = (
    "adapters",
    "bounded",
    "compose",
    "fit",
    "plot",
    "reference",
    "transform",
    "unconstrained",
)

if not TYPE_CHECKING:
    __all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name in _SUBMODULES:
        return import_module(f"phjax.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module 'phjax' has no attribute {name!r}")
    globals()[name] = getattr(import_module(f"phjax.{_HOMES[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return [*_HOMES, *_SUBMODULES]


class _OldPaths:
    """Lets `pickle` import the modules that the pickles of version 0.1.0 name."""

    @staticmethod
    def find_spec(name: str, path: Any, target: Any = None) -> ModuleSpec | None:
        if not name.startswith("phjax.") or name.startswith("phjax._"):
            return None
        # The reference loads nothing else of phjax.
        if name.startswith("phjax.reference") and PathFinder.find_spec(name, path):
            return None
        return import_module("phjax._pickles._migration").find_spec(name, path)


sys.meta_path.insert(0, _OldPaths)
