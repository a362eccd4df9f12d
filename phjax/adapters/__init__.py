"""phjax within other libraries.

`Draws` serves SimPy or any Python loop, and needs no other library. `NumPyroDistribution` needs the
extra `numpyro`, and `CiwDistribution` and `CiwBatchSizes` the extra `ciw`.
"""

from importlib import import_module
from typing import Any

from phjax.adapters._draws import Draws

_LIBRARIES = {"CiwBatchSizes": "ciw", "CiwDistribution": "ciw", "NumPyroDistribution": "numpyro"}

# The other names stay out, or `import *` would need every library.
__all__ = ["Draws"]


def __getattr__(name: str) -> Any:
    if name not in _LIBRARIES:
        raise AttributeError(f"module 'phjax.adapters' has no attribute {name!r}")
    library = _LIBRARIES[name]
    try:
        import_module(library)
    except ImportError as error:
        # An old release may be installed, and fail to import beside this JAX.
        raise ImportError(
            f"{name} needs {library} ({error}): run `pip install --upgrade {library}`"
        ) from error
    return getattr(import_module(f"phjax.adapters._{library}"), name)


def __dir__() -> list[str]:
    return [*__all__, *_LIBRARIES]
