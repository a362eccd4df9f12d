"""The one cache: results kept with the immutable model or form that they were computed from."""

from collections.abc import Callable
from functools import wraps
from typing import Any, Concatenate, ParamSpec, TypeVar

import jax

from phjax._arrays import default_float, is_traced

Owner = TypeVar("Owner")
Result = TypeVar("Result")
Arguments = ParamSpec("Arguments")

# For one owner. Beyond it the oldest result goes.
MOST_RESULTS = 64


def cached(
    function: Callable[Concatenate[Owner, Arguments], Result],
) -> Callable[Concatenate[Owner, Arguments], Result]:
    """Keep `function(owner, ...)` until the owner is freed, unless it is traced.

    The key is the function, its other arguments and JAX's default precision.
    """

    @wraps(function)
    def look_up(owner: Owner, /, *args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        results: dict[Any, tuple[Result, list[jax.Array]]] = owner.__dict__.setdefault("_cache", {})
        key = function, default_float(), args, *kwargs.items()
        # A caller may have donated the buffers of an earlier result.
        if (kept := results.get(key)) and not any(array.is_deleted() for array in kept[1]):
            return kept[0]
        result = function(owner, *args, **kwargs)
        arrays = [leaf for leaf in jax.tree.leaves(result) if isinstance(leaf, jax.Array)]
        # Under `jax.set_mesh` results are committed to that mesh, and of no use outside it.
        if not is_traced(arrays) and not any(array.committed for array in arrays):
            for oldest in list(results)[: -MOST_RESULTS + 1]:
                results.pop(oldest, None)
            results[key] = result, arrays
        return result

    return look_up
