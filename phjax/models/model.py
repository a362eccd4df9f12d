"""What every model shares: it is an immutable pytree that is validated before it is used."""

import inspect
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache, partial, wraps
from itertools import combinations
from typing import Any, ClassVar, NamedTuple, Self, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np

from phjax._pickles import PickledModel
from phjax.arrays import (
    Array,
    Function,
    compiled,
    constant,
    default_float,
    is_traced,
    namespace,
    with_gradient_of,
)
from phjax.linalg.floats import accurate_sum
from phjax.models.rounding import half_epsilon, mend_chances, mend_probabilities
from phjax.models.rules import (
    BATCH_HINT,
    FLOAT32_LOST,
    FLOAT32_RANGE,
    ArgumentRules,
    Rule,
    all_hold,
    chances,
    enforce,
    probabilities,
    real_array,
)

Result = TypeVar("Result")


class Parameter(NamedTuple):
    ndim: int
    rules: ArgumentRules
    mend: Callable[[Array, float], Array] | None = None  # removes rounding; see `rounding`
    time: bool = False  # whether it may be given as durations


PROBABILITIES = Parameter(1, probabilities, mend_probabilities)
CHANCES = Parameter(1, chances, mend_chances)


class Remainder(NamedTuple):
    """A small difference of parameters that the law depends on, such as 1 - sum(alpha)."""

    terms: Array  # summed over the last axis
    roundings: float  # a sum within this many roundings of the terms' size is noise


class Model(PickledModel):
    """A subclass lists its parameters and hands them to `_build`.

    Hooks run on a *settled* model only: one from `on_host` (NumPy float64) or from `settle` (JAX's
    default float), whose `_rest` holds the value of each of its `_remainders`.

    `_rest` is also a leaf of the pytree. Built from float64 input, it restores the remainders
    that would be lost when `jit` rounds the parameters to float32. It has no gradient, and is
    ignored once the parameters have moved by more than a rounding.
    """

    _PARAMETERS: ClassVar[dict[str, Parameter]] = {}
    _STATIC: ClassVar[tuple[str, ...]] = ()
    _rest: tuple[Array, ...]
    _coarse = False  # on the host: whether the input was float32, which rules must allow for

    def _check_shapes(self) -> None:
        """Raise if the sizes of the arguments do not fit together."""

    def _remainders(self) -> tuple[Remainder, ...]:
        return ()

    def _rules(self) -> Iterator[Rule]:
        """Rules beyond those of the single parameters."""
        return iter(())

    def _arguments(self) -> dict[str, Any]:
        """What the constructor needs to build this model again."""
        return {name: getattr(self, name) for name in (*self._PARAMETERS, *self._STATIC)}

    def _build(self, given: dict[str, Any] | None = None, /, **arguments: Any) -> None:
        """`given` holds the user's own form of arguments that were converted before."""
        given = arguments | (given or {})
        for name, parameter in self._PARAMETERS.items():
            arguments[name] = real_array(name, arguments[name], parameter.ndim, parameter.time)
        vars(self).update(arguments)
        self._check_shapes()
        for name, parameter in self._PARAMETERS.items():
            arguments[name] = _mended(parameter, arguments[name], half_epsilon(given[name]))
        vars(self).update(arguments)
        # An argument that is concrete is checked now, even beside a traced one.
        for name, parameter in self._PARAMETERS.items():
            if not is_traced(arguments[name]):
                enforce(parameter.rules(name, arguments[name]))
        vars(self)["_rest"] = tuple(
            np.zeros(rest.terms.shape[:-1], rest.terms.dtype)
            if is_traced(rest.terms)
            else _resolve(rest, 0.0)
            for rest in self._remainders()
        )
        if not is_traced(self):
            on_host(self)

    def _all_rules(self) -> Iterator[Rule]:
        for name, parameter in self._PARAMETERS.items():
            yield from parameter.rules(name, getattr(self, name))
        yield from self._rules()

    def _settled(self, dtype: Any) -> Self:
        for name, parameter in self._PARAMETERS.items():
            if getattr(self, name).ndim != parameter.ndim:
                raise ValueError(
                    f"{name} has shape {getattr(self, name).shape}, so this is a batch of models; "
                    "use it under jax.vmap"
                )
        rest = map(_resolve, self._remainders(), self._rest)
        settled = jax.tree.map(lambda leaf: leaf.astype(dtype), self)
        vars(settled)["_rest"] = tuple(part.astype(dtype) for part in rest)
        return settled

    def __init_subclass__(cls) -> None:
        names = (*cls._PARAMETERS, "_rest")

        def flatten(model: Model) -> tuple[list[Any], tuple[Any, ...]]:
            static = tuple(getattr(model, name) for name in cls._STATIC)
            return [getattr(model, name) for name in names], static

        def flatten_with_keys(model: Model) -> tuple[list[Any], tuple[Any, ...]]:
            leaves, static = flatten(model)
            return list(zip(map(jax.tree_util.GetAttrKey, names), leaves, strict=True)), static

        def unflatten(static: tuple[Any, ...], leaves: Any) -> Model:
            model = object.__new__(cls)
            vars(model).update(zip((*names, *cls._STATIC), (*leaves, *static), strict=True))
            return model

        jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"{type(self).__name__} is immutable; build a new one")

    def __delattr__(self, name: str) -> None:
        self.__setattr__(name, None)

    def __repr__(self) -> str:
        parts = (f"{name}={_brief(value)}" for name, value in self._arguments().items())
        return f"{type(self).__name__}({', '.join(parts)})"


M = TypeVar("M", bound=Model)


def names_swaps(constructor: Function) -> Function:
    """Where refused arguments would be valid with two of them exchanged, the error says so."""

    @wraps(constructor)
    def build(self: Model, *arguments: Any, **options: Any) -> None:
        try:
            return constructor(self, *arguments, **options)
        except ValueError as error:
            # A traced argument would pass in any place that takes its shape.
            if is_traced(arguments, options) and BATCH_HINT not in str(error):
                raise
            names = inspect.getfullargspec(constructor).args[1:] or ["the first", "second matrix"]
            pairs = []
            for i, j in combinations(range(min(len(names), len(arguments))), 2):
                swapped = list(arguments)
                swapped[i], swapped[j] = swapped[j], swapped[i]
                with suppress(ValueError):
                    constructor(object.__new__(type(self)), *swapped, **options)
                    pairs.append(f"{names[i]} and {names[j]}")
            if not pairs:
                raise
            cause = str(error).replace(BATCH_HINT, "").rstrip(".?")
            raise ValueError(f"{cause}. Are {', or '.join(pairs)} swapped?") from None

    return cast(Function, build)


_compiled_mend = cache(compiled(1))


def _mended(parameter: Parameter, array: Array, half: float) -> Array:
    if parameter.mend is None:
        return array
    if namespace(array) is jnp:
        return _compiled_mend(parameter.mend)(array, half)
    with np.errstate(all="ignore"):
        array = parameter.mend(array, half)
    array.flags.writeable = False
    return array


def _widened(model: M, widen: Callable[[Any], Array]) -> M:
    """`widen` of each leaf. A pytree that was cast to half precision is mended as input is."""
    wide = jax.tree.map(widen, model)
    for name, parameter in model._PARAMETERS.items():
        half = half_epsilon(getattr(model, name))
        if half and getattr(wide, name).ndim == parameter.ndim:
            vars(wide)[name] = _mended(parameter, getattr(wide, name), half)
    return wide


def _as_jax(leaf: Any) -> jax.Array:
    return jnp.asarray(leaf, float if half_epsilon(leaf) else None) * 1.0


def remembered(model: Model, key: Any, compute: Callable[[], Result]) -> Result:
    """`compute()`, kept with the model unless it was traced."""
    memory = vars(model).setdefault("_memory", {})
    # A caller may have donated the buffers of an earlier result.
    if key in memory and not any(leaf.is_deleted() for leaf in memory.get((key, "buffers"), ())):
        return memory[key]
    result = compute()
    # Under `jax.set_mesh` results are committed to that mesh, and of no use outside it.
    leaves = jax.tree.leaves(result)
    if not is_traced(leaves) and not any(getattr(leaf, "committed", False) for leaf in leaves):
        memory[key] = result
        memory[key, "buffers"] = [leaf for leaf in leaves if isinstance(leaf, jax.Array)]
    return result


def on_host(model: M, purpose: str = "this") -> M:
    """The validated model in NumPy float64. Its hooks then compute in NumPy."""

    def validate() -> M:
        if is_traced(model):
            raise ValueError(
                f"{purpose} needs concrete parameters, but the model is traced by jit, vmap or "
                "grad. Do it outside the transformation, or use phjax.sample with no method"
            )
        with np.errstate(all="ignore"):
            host = _widened(model, _as_numpy)._settled(np.float64)
        vars(host)["_coarse"] = any(
            leaf.dtype == np.float32 for leaf in jax.tree.leaves(model) if hasattr(leaf, "dtype")
        )
        enforce(host._all_rules())
        vars(host)["_memory"] = {"host": host}
        return host

    return remembered(model, "host", validate)


def validate(model: Model, dtype: Any = None) -> bool:
    """Refuse a concrete model that is invalid or beyond `dtype`. False for a traced one."""
    if is_traced(model):
        return False
    host = on_host(model)
    if (dtype or default_float()) == np.float32:
        remembered(host, "fits float32", partial(_check_float32_range, host))
    return True


def settle(model: M, validated: bool) -> tuple[M, Array]:
    """Inside `jit`: the model ready for its hooks, and whether its parameters are valid."""
    model = _widened(model, _as_jax)._settled(default_float())
    return model, jnp.array(True) if validated else all_hold(constant(model)._all_rules())


def nan_unless(valid: Array, result: Any) -> Any:
    """A product, unlike a select, also makes the gradient NaN."""
    return jax.tree.map(lambda x: x * jnp.where(valid, 1, np.nan).astype(x.dtype), result)


def _as_numpy(leaf: Any) -> np.ndarray:
    array = np.asarray(leaf)
    return array if array.dtype == np.float32 else array.astype(np.float64)


def _resolve(remainder: Remainder, stored: Array) -> Array:
    terms = remainder.terms
    xp = namespace(terms)
    total = accurate_sum(terms)
    noise = remainder.roundings * float(np.finfo(terms.dtype).eps) * abs(terms).sum(-1)
    known = stored if terms.dtype == np.float32 else 0.0
    return with_gradient_of(xp.where(abs(total - known) <= noise, known, total), terms.sum(-1))


def _check_float32_range(host: Model) -> None:
    # Tiny probabilities may vanish harmlessly, so ask whether the model survives the loss.
    least, most = FLOAT32_RANGE

    def squeezed(leaf: np.ndarray) -> np.ndarray:
        return np.where(abs(leaf) < least, 0, np.where(abs(leaf) > most, np.inf, leaf))

    narrow = jax.tree.map(squeezed, host)
    if not jax.tree.all(jax.tree.map(np.array_equal, narrow, host)):
        try:
            enforce(narrow._all_rules())
            enforce(_rarely_taken(leaf) for leaf in jax.tree.leaves(host) if leaf.ndim > 1)
        except ValueError as error:
            raise ValueError(
                f"float32 holds parameters between {least:g} and {most:g} only, and this model "
                "needs more. Change the time unit, or use float64 (jax_enable_x64)"
            ) from error


def _rarely_taken(rates: np.ndarray) -> Rule:
    """Draws keep a branch of probability 1e-15, so no lost rate may have that share of its row."""
    rows = abs(rates.reshape(-1, *rates.shape[-2:]))
    kept = (rows >= FLOAT32_LOST) | (rows <= 1e-15 * rows.max((0, 2), keepdims=True))
    return Rule(kept, rows, "a rate of {value} would be lost")


def _brief(value: Any) -> str:
    if isinstance(value, np.ndarray | jax.Array | tuple) and not is_traced(value):
        try:
            text = np.array2string(
                np.asarray(value),
                separator=", ",
                threshold=36,
                edgeitems=2,
                formatter={"float_kind": "{:.6g}".format},
            )
        except ValueError:  # ragged
            return repr(value)
        return " ".join(text.split())
    return repr(value)
