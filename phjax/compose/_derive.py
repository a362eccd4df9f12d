"""What every operation shares: from models to their forms, and from the new form to a model."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from phjax._arrays import compiled, is_traced
from phjax._errors import Refusal, Unsupported
from phjax.models._distribution import MatrixDistribution
from phjax.models._form import Form
from phjax.models._lowering import device_form, host_form, model_of, nan_unless, validate
from phjax.models._matrix import LARGEST_DENSE
from phjax.models._model import Model


def derive(
    operation: Callable[..., Form], models: Sequence[Model], *arrays: Any, static: tuple = ()
) -> Any:
    """The model of `operation(forms, *arrays, *static)`.

    It runs on the host in float64 unless something is traced. Then an invalid model gives NaN.
    """
    if not is_traced(models, arrays):
        with np.errstate(all="ignore"):
            return model_of(operation([host_form(model) for model in models], *arrays, *static))
    validated = tuple(map(validate, models))
    return model_of(_traced(operation, static, validated, list(models), arrays))


@compiled(0, 1, 2)
def _traced(
    operation: Callable[..., Form],
    static: tuple,
    validated: tuple[bool, ...],
    models: list[Model],
    arrays: tuple[jax.Array, ...],
) -> Form:
    forms, valid = zip(*map(device_form, models, validated), strict=True)
    return nan_unless(jax.numpy.stack(valid).all(), operation(list(forms), *arrays, *static))


def check_laws(laws: Sequence[Any], name: str = "laws[{}]") -> None:
    """Refuse anything but one or more laws with phases."""
    if not len(laws):
        raise Refusal("at least one law is needed")
    for i, law in enumerate(laws):
        if not isinstance(law, MatrixDistribution):
            listed = isinstance(law, list | tuple)
            raise Refusal(
                f"{name.format(i)} must be a phase-type or matrix-exponential law; got "
                f"{type(law).__name__}" + ". Unpack a list of laws with *" * listed
            )


def check_size(phases: int, instead: str) -> None:
    """Refuse a dense result that is too large, before it is built."""
    if phases > LARGEST_DENSE:
        count = f"{phases:,}" if phases < 10**15 else "more than 1e15"
        raise Unsupported(
            f"the result would have {count} phases, and the limit is {LARGEST_DENSE:,}; {instead}"
        )
