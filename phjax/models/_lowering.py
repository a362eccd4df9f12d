"""From a model to its form, and back. No other module reads a model's insides."""

import dataclasses
from collections.abc import Callable, Iterator
from functools import cache, partial, singledispatch
from typing import TYPE_CHECKING, Any, Protocol, TypeVar, get_type_hints

import jax
import jax.numpy as jnp
import numpy as np

from phjax._arrays import Array, abs, compiled, default_float, is_traced, namespace, stop_gradient
from phjax._cache import cached
from phjax._errors import BrokenRule, Refusal
from phjax.models._form import Form
from phjax.models._mapping import check_each, each_law, each_on_host
from phjax.models._rounding import half_epsilon
from phjax.models._rules import FLOAT32_LOST, FLOAT32_RANGE, Rule, all_hold, enforce

if TYPE_CHECKING:
    from phjax.models._model import Model

Remainders = dict[str, Array]
F = TypeVar("F", bound=Form, covariant=True)
M = TypeVar("M", bound="Model")
Result = TypeVar("Result")
_annotations = cache(get_type_hints)


class Lowers(Protocol[F]):
    """A model whose form is an `F`."""

    def _form(self, remainders: Remainders) -> F: ...


def host_form(model: Lowers[F], purpose: str = "this") -> F:
    """The form of a concrete model in NumPy float64, or a refusal. `purpose` names the caller."""
    if shape := batch_shape_of(model):
        raise Refusal(
            f"{purpose} takes one law, but this is a batch of shape {shape}. Pick one by its "
            "index; the functions of a batch, phjax.sample and phjax.cost take it whole"
        )
    if is_traced(model):
        raise Refusal(
            f"{purpose} needs concrete parameters, but the model is traced by jit, vmap or "
            "grad. Do it outside the transformation, or use phjax.sample with no method"
        )
    return _host_form(model)


def device_form(model: Lowers[F], validated: bool) -> tuple[F, jax.Array]:
    """Inside `jit`: the form in JAX's default float, and whether the parameters are valid."""
    cast, remainders = _cast(model, _as_jax, default_float())
    form = _form_of(cast, remainders, False)
    if validated:
        return form, jnp.array(True)
    return form, all_hold(
        [*_rules(*stop_gradient((cast, remainders))), *stop_gradient(form).rules()]
    )


def form_class(model: "Model") -> type[Form]:
    return _annotations(type(model)._form)["return"]


@singledispatch
def model_of(form: Form) -> Any:
    """A model with this form. The file of each form registers how to build it."""
    raise NotImplementedError


def with_remainders(kind: type[M], exact: Remainders, *arguments: Any) -> M:
    """`kind(*arguments)`, with remainders that are known better than the arguments tell them."""
    model = kind.__new__(kind)
    # The fields of a form have no spare axes, so any further ones are those of a batch.
    vars(model).update(_exact=exact, _takes_batch=True)
    kind.__init__(model, *arguments)
    del vars(model)["_takes_batch"]
    return model


def arguments_of(model: "Model") -> dict[str, Any]:
    """What the constructor needs to build the model again."""
    return model._arguments()


def parameters_of(model: "Model") -> dict[str, Array]:
    return {name: getattr(model, name) for name in model._PARAMETERS}


def batch_shape_of(model: Any) -> tuple[int, ...]:
    """`()` for a single law, and for a process."""
    return getattr(model, "batch_shape", ())


def over_laws(function: Callable[..., Any], model: "Model", *trees: Any, points: int = 0) -> Any:
    """Inside `jit`: `function(law, *trees)` of a single law, or of each law of a batch."""
    return each_law(function, batch_shape_of(model), numbers_held(model, points), model, *trees)


def numbers_held(model: "Model", points: int) -> int:
    """About how many one law needs at once, at so many points or for so many samples."""
    width = getattr(getattr(model, "law", model), "size", 3) + 1
    return width * (form_class(model).matrices_held * width + points)


def validate(model: "Model", dtype: np.dtype | None = None) -> bool:
    """Refuse a concrete model that is invalid or beyond `dtype`. False for a traced one."""
    if is_traced(model):
        return False
    check_parameters(model)
    if (dtype or default_float()) == np.float32:
        _check_float32_range(model)
    return True


@cached
def check_parameters(model: "Model") -> None:
    """Refuse a concrete model that is invalid. Of a batch, name the first such law."""
    if shape := batch_shape_of(model):
        check_each(_host_form, _all_rules, shape, model)
    else:
        _host_form(model)


def wide_form(model: Any) -> Any:
    """The float64 form of one valid law, for a function that is given to `each_on_host`."""
    return device_form(model, True)[0] if is_traced(model) else _host_form(model)


def apply(model: "Model", method: Callable[..., Result], *static: Any) -> Result:
    """A method of the model's form: in float64 on the host, unless the model is traced."""
    if is_traced(model):
        return _apply_traced(model, method, static)
    if shape := batch_shape_of(model):
        check_parameters(model)
        return each_on_host(_apply_wide, shape, model, method, static)
    with np.errstate(all="ignore"):
        return _apply_wide(model, method, static)


def summarise(model: "Model", method: Callable[..., Any], *static: Any) -> Any:
    """`apply`, with the result in JAX's default float."""
    result = apply(model, method, *static)
    if is_traced(model):
        return result
    with np.errstate(all="ignore"):
        return jax.tree.map(lambda x: jnp.asarray(np.asarray(x, default_float())), result)


def nan_unless(valid: Array, result: Result) -> Result:
    """A product, unlike a select, also makes the gradient NaN."""
    return jax.tree.map(lambda x: x * jnp.where(valid, 1, np.nan).astype(x.dtype), result)


@compiled(1, 2)
def _apply_traced(model: "Model", method: Callable[..., Any], static: tuple[Any, ...]) -> Any:
    def of_one(model: "Model") -> Any:
        form, valid = device_form(model, False)
        return nan_unless(valid, _call(form, method, static))

    return over_laws(of_one, model)


def _apply_wide(model: "Model", method: Callable[..., Any], static: tuple[Any, ...]) -> Any:
    return _call(wide_form(model), method, static)


def _call(form: Form, method: Callable[..., Any], static: tuple[Any, ...]) -> Any:
    # The form's own class may override the method.
    return getattr(form, method.__name__)(*static)


@cached
def _host_form(model: Any) -> Any:
    return _checked_form(*_cast(model, _as_numpy, np.dtype(float)), _from_float32(model))


def _from_float32(model: "Model") -> bool:
    return any(getattr(leaf, "dtype", None) == np.float32 for leaf in jax.tree.leaves(model))


def _all_rules(model: "Model", narrowed: bool = False) -> Iterator[Rule]:
    """For one law of a concrete batch, traced in float64: what the host would enforce."""
    wide = _cast(model, _as_jax, np.dtype(float))
    cast, remainders = jax.tree.map(_within_float32, wide) if narrowed else wide
    yield from _rules(cast, remainders)
    yield from _form_of(cast, remainders, _from_float32(model)).rules()
    if narrowed:
        yield from (_rarely_taken(leaf) for leaf in jax.tree.leaves(wide) if leaf.ndim > 1)


@np.errstate(all="ignore")
def _checked_form(model: "Model", remainders: Remainders, from_float32: bool) -> Form:
    enforce(_rules(model, remainders))
    form = _form_of(model, remainders, from_float32)
    enforce(form.rules())
    return form


def _form_of(model: Any, remainders: Any, from_float32: bool) -> Any:
    parts = {
        name: _form_of(getattr(model, name), remainders[name], from_float32)
        for name in model._PARTS
    }
    return dataclasses.replace(model._form(remainders | parts), from_float32=from_float32)


def _rules(model: "Model", remainders: Any) -> Iterator[Rule]:
    for name in model._PARTS:
        yield from _rules(getattr(model, name), remainders[name])
    for name, parameter in model._PARAMETERS.items():
        yield from parameter.rules(name, getattr(model, name))
    yield from model._rules(remainders)


@np.errstate(all="ignore")
def _cast(model: Any, as_array: Callable[[Any], Array], dtype: np.dtype) -> tuple[Any, Remainders]:
    """The model in `dtype`, and its remainders, taken before the cast can round them."""
    wide = jax.tree.map(as_array, model)
    for name, parameter in model._PARAMETERS.items():
        array = getattr(wide, name)
        if array.ndim != parameter.ndim:
            raise Refusal(
                f"{name} has shape {array.shape}, so this is a batch of models; use it under "
                "jax.vmap"
            )
        # A pytree that was cast to half precision is mended as input is.
        if half := half_epsilon(getattr(model, name)):
            vars(wide)[name] = parameter.mended(array, half)
    pairs = zip(wide._remainders().items(), wide._rest, strict=True)
    remainders = {name: remainder.value(kept) for (name, remainder), kept in pairs}
    for name in model._PARTS:
        vars(wide)[name], remainders[name] = _cast(getattr(model, name), as_array, dtype)
    return jax.tree.map(lambda leaf: leaf.astype(dtype), (wide, remainders))


def _as_numpy(leaf: Any) -> np.ndarray:
    array = np.asarray(leaf)
    return array if array.dtype == np.float32 else array.astype(np.float64)


def _as_jax(leaf: Any) -> jax.Array:
    return jnp.asarray(leaf, float if half_epsilon(leaf) else None) * 1.0


@cached
def _check_float32_range(model: "Model") -> None:
    # Tiny probabilities may vanish harmlessly, so ask whether the model survives the loss.
    least, most = FLOAT32_RANGE
    if shape := batch_shape_of(model):
        leaves = map(_as_numpy, jax.tree.leaves(model))
        if not all(np.array_equal(_within_float32(leaf), leaf) for leaf in leaves):
            check_each(_check_float32_range, _narrowed_rules, shape, model)
        return
    wide = _cast(model, _as_numpy, np.dtype(float))
    narrow = jax.tree.map(_within_float32, wide)
    if not jax.tree.all(jax.tree.map(np.array_equal, narrow, wide)):
        try:
            _checked_form(narrow[0], narrow[1], False)
            enforce(_rarely_taken(leaf) for leaf in jax.tree.leaves(wide) if leaf.ndim > 1)
        except BrokenRule as error:
            raise BrokenRule(
                f"float32 holds parameters between {least:g} and {most:g} only, and this model "
                "needs more. Change the time unit, or use float64 (jax_enable_x64)"
            ) from error


_narrowed_rules = partial(_all_rules, narrowed=True)


def _within_float32(leaf: Array) -> Array:
    (least, most), where = FLOAT32_RANGE, namespace(leaf).where
    return where(
        abs(leaf) < least, 0, where(leaf > most, np.inf, where(leaf < -most, -np.inf, leaf))
    )


def _rarely_taken(rates: Array) -> Rule:
    """Draws keep a branch of probability 1e-15, so no lost rate may have that share of its row."""
    rows = abs(rates.reshape(-1, *rates.shape[-2:]))
    kept = (rows >= FLOAT32_LOST) | (rows <= 1e-15 * rows.max((0, 2), keepdims=True))
    return Rule(kept, rows, "a rate of {value} would be lost")
