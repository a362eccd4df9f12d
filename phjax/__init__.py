"""Random variates from phase-type and matrix-exponential laws and arrival processes, in JAX.

A phase-type law is the time until a Markov chain is absorbed. Such laws come as close as you like
to any law of positive times, and still have exact densities, quantiles and moments.

- Write a law down with `PhaseType`, `HyperErlang` or another class; fit one to data with
  `phjax.fit`; or build one from others with `phjax.compose`.
- Draw from it with `sample`, which works under `jit`, `vmap` and `grad`. For many samples of one
  law, `prepare` is faster.
- For correlated intervals, use a `MarkovArrivalProcess` and `arrivals`.
- Look at it with `phjax.plot`, and keep it with `save` and `load`.

Modules and names that begin with an underscore are internal, and so are the packages `cli`,
`files`, `linalg`, `methods`, `models`, `sampling` and `variates`.

Example:
    >>> import jax, phjax
    >>> law = phjax.HyperErlang([0.4, 0.6], orders=[1, 3], rates=[1, 2])
    >>> round(float(law.mean()), 3)
    1.3
    >>> phjax.sample(jax.random.key(0), law, 1000).shape
    (1000,)
"""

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
