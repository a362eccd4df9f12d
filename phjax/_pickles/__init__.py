"""What pickles hold: public names, and plain data in a numbered format.

Pickles name `blank` and `record` in this module, so these keep their place and meaning for good.
To change what is stored, raise `FORMAT` and convert the earlier fields in `_checked`.
Importing this module must not import JAX.
"""

from collections.abc import Iterator
from functools import reduce
from importlib import import_module
from typing import Any, Self

from phjax._errors import Refusal

FORMAT = 1


def blank(name: str | type) -> Any:
    """An object of a public class, or of a user's subclass, that has yet to get its state."""
    return object.__new__(public(name) if isinstance(name, str) else name)


def record(format: int, stored: Any) -> Any:
    """A named tuple such as `Arrivals`."""
    from phjax._pickles._parts import rebuild

    return rebuild(_checked(format, stored))


def reduce_record(live: Any) -> tuple[Any, ...]:
    """`__reduce__` of a named tuple that is listed in `_parts`."""
    from phjax._pickles._parts import store

    return record, (FORMAT, store(live))


class Pickled:
    """The base of each public class that can be pickled, other than a named tuple.

    The names and meanings of the fields that `_fields` gives are part of the format.
    """

    def _fields(self) -> dict[str, Any]:
        raise NotImplementedError

    def _restore(self, **fields: Any) -> None:
        raise NotImplementedError

    def __reduce__(self) -> tuple[Any, ...]:
        from phjax._pickles._parts import store

        fields = {name: store(value) for name, value in self._fields().items()}
        return blank, (public_name(type(self)) or type(self),), (FORMAT, fields)

    def __setstate__(self, state: Any) -> None:
        from phjax._pickles._migration import released_fields
        from phjax._pickles._parts import rebuild, store

        if isinstance(state, dict):
            state = 1, {name: store(value) for name, value in released_fields(self, state).items()}
        self._restore(**{name: rebuild(value) for name, value in _checked(*state).items()})


class PickledModel(Pickled):
    """Stores a model's leaves, and the options that `_models` lists for its class."""

    def _fields(self) -> dict[str, Any]:
        from phjax._pickles._models import model_fields

        return model_fields(self)

    def _restore(self, **fields: Any) -> None:
        from phjax._pickles._models import restore_model

        restore_model(self, **fields)


class PickledAttributes(Pickled):
    """Stores the attributes `_STORED` without their underscores, and those that others added."""

    _STORED: tuple[str, ...] = ()

    def _fields(self) -> dict[str, Any]:
        added = dict(vars(self))
        return {name.lstrip("_"): added.pop(name) for name in self._STORED} | {"added": added}

    def _restore(self, **fields: Any) -> None:
        vars(self).update({name: fields[name.lstrip("_")] for name in self._STORED})
        vars(self).update(fields["added"])

    def __copy__(self) -> Self:
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        return twin


def public(name: str) -> Any:
    """What a name such as "bounded.Normal" stands for."""
    return reduce(getattr, name.split("."), import_module("phjax"))


def public_name(cls: type) -> str | None:
    package, _, module = cls.__module__.partition(".")
    if package != "phjax":
        return None
    for name in (cls.__name__, f"{module.partition('.')[0]}.{cls.__name__}"):
        try:
            if public(name) is cls:
                return name
        except AttributeError:
            continue
    return None


def public_names(cls: type) -> Iterator[str]:
    """Those of a class and its bases, the nearest first."""
    return filter(None, map(public_name, cls.__mro__))


def _checked(format: int, stored: Any) -> Any:
    if format != FORMAT:
        raise Refusal(
            f"this pickle has format {format}, and this phjax reads formats up to {FORMAT}; "
            "upgrade phjax"
        )
    return stored
