"""The shape that every method has."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from phjax._pickles import reduce_record
from phjax.arrays import Array, is_traced
from phjax.models import Distribution
from phjax.models.matrix import MatrixDistribution
from phjax.models.model import remembered
from phjax.variates.batches import Batch

Form = TypeVar("Form")

# Of one step of a walk, in the unit of `Method.effort`.
STEP_EFFORT = 8


class Cost(NamedTuple):
    """The expected operations for one sample, counted as the papers count them."""

    steps: Array  # phases visited, n*
    uniforms: Array
    logs: Array
    exps: Array = 0.0
    acceptance: Array = 1.0
    worst_uniforms: Array = np.inf
    worst_logs: Array = np.inf

    def __reduce__(self) -> tuple[Any, ...]:
        return reduce_record(self)


class Method(NamedTuple):
    """`setup`, `cost` and `work` get the result of `take` as a settled model."""

    name: str
    # The model in the form that the method draws from, or a ValueError.
    take: Callable[[Distribution], Any]
    # What the kernel needs, as a pytree of arrays, for a dtype.
    setup: Callable[[Any, np.dtype], Any]
    kernel: Callable[[Any, Batch], jax.Array]
    cost: Callable[[Any], Cost]
    # A fixed estimate of the time of a sample, by which "auto" ranks the methods; an exponential
    # takes about 4. Without one, the worst count of uniforms stands in.
    effort: Callable[[Any], float] | None = None
    # Whether `setup` and `cost` work in NumPy, and so need concrete parameters.
    on_host: bool = False
    # Whether a `setup` that works in both should take NumPy for this concrete model.
    prefers_host: Callable[[Any], bool] = lambda model: False
    exact: bool = True
    # The classes that it draws when no method is named; "inversion" draws the rest.
    default_for: tuple[type, ...] = ()
    # Where work has no bound: the expected steps of a sample, and of one from the worst start.
    work: Callable[[Any], tuple[Array, Array]] | None = None
    # Whether draws in a dtype would be wrong, as rules on the model.
    limits: Callable[[Any, np.dtype], Any] = lambda model, dtype: ()
    # `setup` without the parts that only many samples repay.
    setup_for_few: Callable[[Any, np.dtype], Any] | None = None
    # Whether the kernel returns -x where it met a negative density at x.
    finds_negative_density: bool = False


def ladder_effort(phases: int) -> float:
    """Of reading a typical ladder at one point."""
    return 20 + 5 * phases + 0.3 * phases**2


def refuse(method: str, takes: str, model: Distribution, reason: str = "") -> ValueError:
    return ValueError(
        f"method {method!r} takes {takes}, not this {type(model).__name__}{reason}. "
        "Leave out the method, or use phjax.prepare(model)"
    )


def converted(method: str, takes: str, model: Distribution, convert: Callable[[Any], Form]) -> Form:
    """`convert(model)`, which needs a concrete law with phases."""
    if not isinstance(model, MatrixDistribution):
        raise refuse(method, takes, model)
    if is_traced(model):
        raise refuse(method, takes, model, ", which is traced and so cannot be converted")
    try:
        return remembered(model, ("form", method), lambda: convert(model))
    except ValueError as error:
        raise refuse(method, takes, model, f": {str(error).rstrip('.')}") from error
