"""What draws a Markovian process when no method is named: Play, unless it jumps too often.

The choice follows from the parameters alone. For traced ones it is made as the kernel runs.
"""

from collections.abc import Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from phjax._arrays import Array, batch_max, is_traced
from phjax._cache import cached
from phjax.methods._method import Method
from phjax.methods.arrivals._inversion import INVERSION
from phjax.methods.arrivals._method import ArrivalMethod, Drawn, Paths
from phjax.methods.arrivals._play import PLAY, most_jumps
from phjax.models._lowering import host_form
from phjax.models._process_forms import MarkovianProcess
from phjax.models._processes import ArrivalProcess, MarkovArrivalProcess
from phjax.models._rules import Rule


@cached
def default_method(process: ArrivalProcess) -> ArrivalMethod:
    if not isinstance(process, MarkovArrivalProcess):
        return INVERSION
    if is_traced(process):
        return EITHER
    return PLAY if _walks(host_form(process)) else INVERSION


def _walks(process: MarkovianProcess) -> Array:
    # About the time of an inversion. No round figure is near enough for rounding to decide.
    return most_jumps(process) < np.pi * (32 + process.size**2 / 8)


def setup(process: MarkovianProcess, dtype: np.dtype) -> Any:
    return _walks(process), PLAY.setup(process, dtype), INVERSION.setup(process, dtype)


def kernel(plan: Any, paths: Paths, n: int) -> Drawn:
    walks, walk, inversion = plan

    # The method that is not chosen gets paths that have failed, and so waits for none.
    def only_if(chosen: jax.Array) -> Paths:
        return paths._replace(vectors=jnp.where(chosen, paths.vectors, np.nan))

    # Where no member of a batch needs inversion, it is skipped.
    def invert() -> Drawn:
        inverted = INVERSION.kernel(inversion, only_if(~walks), n)
        return jax.tree.map(partial(jnp.where, walks), played, inverted)

    played = PLAY.kernel(walk, only_if(walks), n)
    return lax.cond(batch_max(~walks), invert, lambda: played)


def limits(process: MarkovianProcess, dtype: np.dtype) -> Iterator[Rule]:
    for rule in INVERSION.limits(process, dtype):
        yield rule._replace(ok=rule.ok | _walks(process))


EITHER: ArrivalMethod = Method(
    "default", "a MarkovArrivalProcess", (MarkovianProcess,), setup, kernel, limits=limits
)
