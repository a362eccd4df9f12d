"""The shape that every method has, for laws and for processes."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import numpy as np

from phjax._arrays import Scalar, is_traced
from phjax._cache import cached
from phjax._errors import Unsupported
from phjax._pickles import reduce_record
from phjax.models import Distribution
from phjax.models._form import Form
from phjax.models._lowering import batch_shape_of, form_class
from phjax.models._model import Model
from phjax.models._rules import Rule
from phjax.variates._batches import Batch

F = TypeVar("F", bound=Form)
Plan = TypeVar("Plan")
Kernel = TypeVar("Kernel")

# Of one step of a walk, in the unit of `LawMethod.effort`.
STEP_EFFORT = 8


class Cost(NamedTuple):
    """The expected operations for one sample. `phjax.cost` gives it.

    Attributes:
        steps: Phases visited, which the papers call n*. Rejected tries are included.
        uniforms: Uniform variates.
        logs: Logarithms. For "inversion" the figure is nominal.
        exps: Exponentials. For "inversion" the figure is nominal.
        acceptance: The share of tries that are accepted.
        worst_uniforms: The most uniforms that one sample can take; infinite if there is no bound.
        worst_logs: The same for logarithms.

    Example:
        >>> import phjax
        >>> cost = phjax.cost(phjax.HyperErlang([1], [3], [2]), "simple_count")
        >>> float(cost.uniforms), float(cost.logs)
        (4.0, 1.0)
    """

    steps: Scalar  # phases visited, n*
    uniforms: Scalar
    logs: Scalar
    exps: Scalar = 0.0
    acceptance: Scalar = 1.0
    worst_uniforms: Scalar = np.inf
    worst_logs: Scalar = np.inf

    def __reduce__(self) -> tuple[Any, ...]:
        return reduce_record(self)


class Work(NamedTuple):
    """The expected steps of one draw."""

    mean: Scalar
    worst: Scalar  # from the worst phase


@dataclass(frozen=True, eq=False)
class Method(Generic[F, Plan, Kernel]):
    """`setup` turns a form into a plan, a pytree of arrays, and `kernel` draws from the plan."""

    name: str
    described: str  # what it takes, for a refusal
    takes: tuple[type[F], ...]  # the forms that it takes as they are, also when traced
    setup: Callable[[F, np.dtype], Plan]
    kernel: Kernel
    # For any other concrete model: one that it can draw from, or `Unsupported` with the reason.
    convert: Callable[[Any], Model] | None = None
    # Whether draws in a dtype would be wrong.
    limits: Callable[[F, np.dtype], Iterable[Rule]] = lambda form, dtype: ()
    # For a method whose work has no bound.
    work: Callable[[F], Work] | None = None
    # Whether `setup` gets the host's form of a concrete model, and so works in NumPy.
    on_host: Callable[[F], bool] = lambda form: False

    def takes_as_given(self, model: Model) -> bool:
        return issubclass(form_class(model), self.takes)

    def take(self, model: Model) -> Any:
        """The model to draw from, or a refusal."""
        if self.takes_as_given(model):
            return model
        reason = ""
        if self.convert and batch_shape_of(model):
            reason = ", which is a batch: the method needs one concrete law, picked by its index"
        elif self.convert and is_traced(model):
            reason = ", which is traced: the method needs concrete parameters"
        elif self.convert:
            try:
                return _converted(model, self.convert)
            except Unsupported as error:
                reason = f": {str(error).rstrip('.')}"
        other = "phjax.prepare(model)" if isinstance(model, Distribution) else "'inversion'"
        raise Unsupported(
            f"method {self.name!r} takes {self.described}, not this {type(model).__name__}"
            f"{reason}. Leave out the method, or use {other}"
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class LawMethod(Method[F, Plan, Callable[[Plan, Batch], jax.Array]]):
    """With what `phjax.cost` and `phjax.prepare` ask of a method for laws."""

    cost: Callable[[F], Cost]
    # A fixed estimate of the time of a sample, by which "auto" ranks the methods; an exponential
    # takes about 4. Without one, the worst count of uniforms stands in.
    effort: Callable[[F], float] | None = None
    exact: bool = True
    # Whether it draws what it takes when no method is named. The first such in the table does.
    default: bool = False
    # `setup` without the parts that only many samples repay.
    setup_for_few: Callable[[F, np.dtype], Plan] | None = None
    limits_for_few: Callable[[F, np.dtype], Iterable[Rule]] | None = None
    # Whether the kernel returns -x where it met a negative density at x.
    finds_negative_density: bool = False
    # The shape of one sample.
    vector: Callable[[Plan], tuple[int, ...]] = lambda plan: ()


def always(form: Form) -> bool:
    return True


@cached
def _converted(model: Model, convert: Callable[[Any], Model]) -> Model:
    return convert(model)


def ladder_effort(phases: int) -> float:
    """Of reading a typical ladder at one point."""
    return 20 + 5 * phases + 0.3 * phases**2
