"""What every operation shares: from models to their forms, and from the new form to a model."""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import chain, repeat
from typing import Any

import jax
import numpy as np

from phjax._arrays import Array, compiled, is_traced
from phjax._errors import Refusal, Unsupported
from phjax.models._batch import common_axes, spread
from phjax.models._distribution import MatrixDistribution
from phjax.models._form import Form
from phjax.models._lowering import (
    batch_shape_of,
    check_parameters,
    device_form,
    host_form,
    model_of,
    nan_unless,
    numbers_held,
    validate,
)
from phjax.models._mapping import each_law, each_on_host, laws_at, naming
from phjax.models._matrix import LARGEST_DENSE
from phjax.models._model import Model


def derive(
    operation: Callable[..., Form],
    models: Sequence[Model],
    *arrays: Any,
    static: tuple = (),
    numbers: dict[str, Array] | None = None,
) -> Any:
    """The model of `operation(forms, *numbers.values(), *arrays, *static)`.

    It runs on the host in float64 unless something is traced. Then an invalid model gives NaN.
    Batches of laws and the axes of `numbers` broadcast to a batch, whose laws share `arrays`.
    """
    numbers = numbers or {}
    axes = {f"law {i}": batch_shape_of(model) for i, model in enumerate(models)}
    axes |= {name: number.shape for name, number in numbers.items()}
    if not (shape := common_axes(axes)):
        return _of_one((models, [*numbers.values(), *arrays]), operation, static)
    own = zip((*models, *numbers.values(), *arrays), chain(axes.values(), repeat(())), strict=False)
    each = [spread(part, leading, shape) for part, leading in own]
    parts = each[: len(models)], each[len(models) :]
    if is_traced(parts):
        of_one = partial(_of_one, operation=operation, static=static)
        return each_law(of_one, shape, sum(numbers_held(model, 0) for model in models), parts)
    for model in models:
        check_parameters(model)
    laws = each_on_host(_of_one, shape, parts, operation, static)
    # Many laws are traced, so a refused one is NaN. Alone it gives the reason.
    for place in np.argwhere(np.isnan(jax.tree.leaves(laws)[0]))[:1, : len(shape)].tolist():
        with naming(place):
            _of_one(
                laws_at(jax.tree.map(np.asarray, parts), shape, tuple(place)), operation, static
            )
    check_parameters(laws)
    return laws


def _of_one(
    parts: tuple[Sequence[Model], list], operation: Callable[..., Form], static: tuple
) -> Any:
    models, arrays = parts
    if not is_traced(parts):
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
    arrays: list[jax.Array],
) -> Form:
    lowered = list(map(device_form, models, validated))
    valid = jax.numpy.array([valid for _, valid in lowered], bool).all()
    return nan_unless(valid, operation([form for form, _ in lowered], *arrays, *static))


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
