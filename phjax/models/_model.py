"""A model is what the user gave: an immutable pytree that is validated before it is used."""

import inspect
from collections.abc import Iterator
from contextlib import suppress
from functools import wraps
from itertools import combinations
from typing import Any, ClassVar, cast

import jax
import numpy as np

from phjax._arrays import Array, Function, is_traced, namespace, stop_gradient
from phjax._errors import Refusal, WrongShape
from phjax._pickles import PickledModel
from phjax.models._form import Form
from phjax.models._lowering import Remainders, host_form
from phjax.models._parameters import Parameter, Remainder
from phjax.models._rounding import half_epsilon
from phjax.models._rules import Rule, enforce, real_array


class Model(PickledModel):
    """A subclass lists its parameters, hands them to `_build`, and says what its form is.

    The leaves of the pytree are the parameters and then `_rest`, the value of each remainder.
    Built from float64 input, `_rest` restores what `jit` would lose by rounding the parameters to
    float32. It has no gradient, and is ignored once they have moved by more than a rounding.
    """

    _PARAMETERS: ClassVar[dict[str, Parameter]] = {}
    _STATIC: ClassVar[tuple[str, ...]] = ()
    # Arguments that are models themselves. `_form` finds their forms beside the remainders.
    _PARTS: ClassVar[tuple[str, ...]] = ()
    _rest: tuple[Array, ...]

    def _check_shapes(self) -> None:
        """Raise if the sizes of the arguments do not fit together."""

    def _remainders(self) -> dict[str, Remainder]:
        return {}

    def _rules(self, remainders: Remainders) -> Iterator[Rule]:
        """What must hold between the parameters before there can be a form."""
        return iter(())

    def _form(self, remainders: Remainders) -> Form:
        raise NotImplementedError

    def _arguments(self) -> dict[str, Any]:
        """What the constructor needs to build this model again."""
        names = (*self._PARTS, *self._PARAMETERS, *self._STATIC)
        return {name: getattr(self, name) for name in names}

    def _build(self, given: dict[str, Any] | None = None, /, **arguments: Any) -> None:
        """`given` holds the user's own form of arguments that were converted before."""
        given, fields = arguments | (given or {}), vars(self)
        fields.update(arguments)
        for name, parameter in self._PARAMETERS.items():
            fields[name] = self._array(name, fields[name], parameter.ndim, parameter.time)
        self._admit({name: half_epsilon(given[name]) for name in self._PARAMETERS})

    def _array(self, name: str, value: Any, ndim: int, time: bool = False) -> Array:
        """`real_array`, with leading axes if `batch` called the constructor."""
        return real_array(name, value, ndim, time, leading="_takes_batch" in vars(self))

    def _admit(self, halves: dict[str, float]) -> None:
        """Mend and check the parameters, given the `half_epsilon` of each, and set `_rest`."""
        fields = vars(self)
        self._check_shapes()
        for name, parameter in self._PARAMETERS.items():
            fields[name] = parameter.mended(fields[name], halves[name])
            # An argument that is concrete is checked now, even beside a traced one.
            if not is_traced(fields[name]):
                enforce(parameter.rules(name, fields[name]))
        exact = fields.pop("_exact", {})
        remainders = self._remainders().items()
        fields["_rest"] = tuple(_kept(part, exact.get(name, 0.0)) for name, part in remainders)
        if not is_traced(self):
            host_form(self)

    def __init_subclass__(cls) -> None:
        names = (*cls._PARTS, *cls._PARAMETERS, "_rest")

        def flatten(model: Model) -> tuple[list[Any], tuple[Any, ...]]:
            static = tuple(getattr(model, name) for name in cls._STATIC)
            return [getattr(model, name) for name in names], static

        def flatten_with_keys(model: Model) -> tuple[list[Any], tuple[Any, ...]]:
            leaves, static = flatten(model)
            return list(zip(map(jax.tree_util.GetAttrKey, names), leaves, strict=True)), static

        def unflatten(static: tuple[Any, ...], leaves: Any) -> Model:
            model = cls.__new__(cls)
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


def names_swaps(constructor: Function) -> Function:
    """Where refused arguments would be valid with two of them exchanged, the error says so."""

    @wraps(constructor)
    def build(self: Model, *arguments: Any, **options: Any) -> None:
        try:
            return constructor(self, *arguments, **options)
        except Refusal as error:
            # A traced argument would pass in any place that takes its shape.
            if is_traced(arguments, options) and not isinstance(error, WrongShape):
                raise
            names = inspect.getfullargspec(constructor).args[1:] or ["the first", "second matrix"]
            pairs = []
            for i, j in combinations(range(min(len(names), len(arguments))), 2):
                swapped = list(arguments)
                swapped[i], swapped[j] = swapped[j], swapped[i]
                other = self.__new__(type(self))
                if "_takes_batch" in vars(self):
                    vars(other)["_takes_batch"] = True
                with suppress(Refusal):
                    constructor(other, *swapped, **options)
                    pairs.append(f"{names[i]} and {names[j]}")
            if not pairs:
                raise
            cause = error.cause if isinstance(error, WrongShape) else str(error).rstrip(".?")
            raise Refusal(f"{cause}. Are {', or '.join(pairs)} swapped?") from None

    return cast(Function, build)


def _kept(remainder: Remainder, exact: Any) -> Array:
    terms = remainder.terms
    value = stop_gradient(exact) if is_traced(terms) else remainder.value(exact)
    return namespace(value).broadcast_to(value, terms.shape[:-1]).astype(terms.dtype)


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
        except ValueError:  # NumPy's, for a ragged tuple
            return repr(value)
        return " ".join(text.split())
    return repr(value)
