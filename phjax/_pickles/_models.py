"""A model is stored as the options that fix its structure, and its leaves.

A constructor could not take the leaves back: those of a gradient or of an optimiser's state are no
valid parameters, and those of a model that went through `jit` restore digits that float32 lost. So
the constructor builds a simple model of the same structure, whose leaves are then exchanged.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

import jax
import numpy as np

from phjax._pickles import Pickled, public, public_names


class Kind(NamedTuple):
    example: Callable[..., Any]  # from the class and the options, any valid model
    options: tuple[str, ...] = ()  # the attributes that hold them


def _first(size: int) -> np.ndarray:
    return np.eye(1, size)[0]


def _hyper_erlang(cls: Any, orders: tuple[int, ...]) -> Any:
    return cls(_first(len(orders)), orders, np.ones(len(orders)))


def _monocyclic(cls: Any, orders: tuple[int, ...]) -> Any:
    return cls(_first(sum(orders)), orders, np.ones(len(orders)), np.zeros(len(orders)))


def _generalized_cox(cls: Any, lengths: tuple[int, ...]) -> Any:
    return cls(np.full(len(lengths), 1 / len(lengths)), [np.ones(n) for n in lengths])


def _process(cls: Any, has_initial: bool) -> Any:
    return cls([[-1]], [[1]], initial=[1] if has_initial else None)


# A new class of models needs a line here.
KINDS = {
    "PhaseType": Kind(lambda cls: cls([1], [[-1]])),
    "MatrixExponential": Kind(lambda cls: cls([1], [[-1]])),
    "HyperExponential": Kind(lambda cls: cls([1], [1])),
    "HyperErlang": Kind(_hyper_erlang, ("orders",)),
    "Acyclic": Kind(lambda cls: cls([1], [1])),
    "Monocyclic": Kind(_monocyclic, ("orders",)),
    "Coxian": Kind(lambda cls: cls([0], [1])),
    "GeneralizedCox": Kind(_generalized_cox, ("lengths",)),
    "DiscretePhaseType": Kind(lambda cls: cls([1], [[0]])),
    "MultivariatePhaseType": Kind(lambda cls: cls([1], [[-1]], [[1]])),
    "Truncated": Kind(lambda cls: cls(public("bounded.Uniform")(0, 4))),
    "MarkovArrivalProcess": Kind(_process, ("_has_initial",)),
    "RationalArrivalProcess": Kind(_process, ("_has_initial",)),
    "bounded.Uniform": Kind(lambda cls: cls(0, 4)),
    "bounded.Exponential": Kind(lambda cls: cls(0, 4, 1)),
    "bounded.Normal": Kind(lambda cls: cls(0, 4, 1, 1)),
    "bounded.Gamma": Kind(lambda cls: cls(0, 4, 1)),
    "bounded.Weibull": Kind(
        lambda cls, has_shape: cls(0, 4, 1, 1 if has_shape else None), ("_shape_is_given",)
    ),
    "bounded.Tabulated": Kind(
        lambda cls, nearest: cls([0, 1], [0, 1], nearest=nearest), ("nearest",)
    ),
}


def model_fields(model: Any) -> dict[str, Any]:
    kind = kind_of(model)
    options = tuple(getattr(model, name) for name in KINDS[kind].options)
    example = _example(kind, options)
    # Seen as the public class; and whatever stands in a leaf's place counts as one leaf.
    plain = object.__new__(type(example))
    vars(plain).update(vars(model))
    structure = _structure(example)
    leaves = tuple(structure.flatten_up_to(plain))
    added = {
        name: value
        for name, value in vars(model).items()
        if type(model) is not type(example) and name not in vars(example) and name != "_cache"
    }
    return {"options": options, "leaves": leaves, "added": added}


def restore_model(model: Any, options: tuple[Any, ...], leaves: Any, added: dict[str, Any]) -> None:
    """`added` holds the attributes of a user's subclass."""
    for leaf in leaves:
        # What a model caches would go stale if its arrays could be changed.
        if isinstance(leaf, np.ndarray):
            leaf.flags.writeable = False
    structure = _structure(_example(kind_of(model), options))
    vars(model).update(vars(jax.tree.unflatten(structure, leaves)) | added)


def _structure(example: Any) -> Any:
    """A model within a model counts as a leaf, and is stored as any other model is."""
    return jax.tree.structure(
        example, lambda part: part is not example and isinstance(part, Pickled)
    )


def kind_of(model: Any) -> str:
    for name in public_names(type(model)):
        if name in KINDS:
            return name
    raise TypeError(f"{type(model).__name__} has no stored format, so it cannot be pickled")


@lru_cache(maxsize=64)
def _example(kind: str, options: tuple[Any, ...]) -> Any:
    return KINDS[kind].example(public(kind), *options)
