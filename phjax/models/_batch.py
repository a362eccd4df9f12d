"""Batches of laws: one model whose leaves all have the same leading axes."""

from collections.abc import Iterator
from functools import partial
from typing import Any, Self

import jax
import numpy as np

from phjax._arrays import Array, compiled, is_traced, namespace, stop_gradient
from phjax._errors import Refusal
from phjax.models._lowering import check_parameters
from phjax.models._mapping import check_each, each_on_host, laws_at
from phjax.models._model import Model
from phjax.models._parameters import Parameter
from phjax.models._rules import Rule, enforce

Halves = tuple[tuple[str, float], ...]  # names of parameters, each with its `half_epsilon`


class Batchable(Model):
    """A model that may hold many laws. Its rules and its form are still written for one."""

    # Otherwise `__getitem__` would make every single law pass for a sequence.
    __iter__ = None

    @classmethod
    def batch(cls, *arguments: Any, **options: Any) -> Self:
        """Many laws of this class as one model. A model built under `jax.vmap` is a batch too.

        The constructor reads a 1 by n array as one vector, which is why a batch has this one.
        `prepare`, `save`, `phjax.transform` and `phjax.plot` take one law only.

        Args:
            *arguments: Those of the constructor. Arrays may have leading axes, which broadcast to
                the `batch_shape`. What fixes the structure, such as `orders`, is shared.
            **options: The same, by name.

        Returns:
            A model whose functions broadcast their points against `batch_shape`. Indexing it
            selects laws as it would entries of an array. It has no `len` and is not iterable.

        Raises:
            ValueError: If the leading axes do not broadcast, or a concrete law is invalid; the
                message gives its place. An invalid traced law gives NaN for itself alone.

        Example:
            >>> import phjax
            >>> laws = phjax.HyperExponential.batch([0.5, 0.5], [[1, 1], [1, 2], [2, 4]])
            >>> laws.mean().tolist()
            [1.0, 0.75, 0.375]
            >>> laws[1]
            HyperExponential(probs=[0.5, 0.5], rates=[1, 2])
        """
        model = cls.__new__(cls)
        vars(model)["_takes_batch"] = True
        cls.__init__(model, *arguments, **options)
        del vars(model)["_takes_batch"]
        return model

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The leading axes of a batch of laws; `()` for a single law.

        Example:
            >>> import numpy as np, phjax
            >>> phjax.HyperExponential.batch([0.5, 0.5], np.ones((4, 3, 2))).batch_shape
            (4, 3)
        """
        # Read from a leaf, which `vmap` and `scan` may have stacked or sliced.
        return self._leading_axes(next(iter((*self._PARTS, *self._PARAMETERS))))

    def __getitem__(self, index: Any) -> Self:
        """The law or the batch at an index into `batch_shape`, by NumPy's rules."""
        if not (shape := self.batch_shape):
            raise TypeError(f"this {type(self).__name__} is a single law, so it has no index")
        if not is_traced(index):
            # NumPy refuses an index that is out of range, where JAX would take the nearest law.
            np.broadcast_to(False, shape)[index]
        return spread(laws_at(self, shape, index), (), ())

    def _leading_axes(self, name: str) -> tuple[int, ...]:
        if name in self._PARTS:
            return getattr(self, name).batch_shape
        shape = getattr(getattr(self, name), "shape", ())
        return shape[: max(0, len(shape) - self._PARAMETERS[name].ndim)]

    def _admit(self, halves: dict[str, float]) -> None:
        axes = {name: self._leading_axes(name) for name in (*self._PARTS, *halves)}
        if not (shape := common_axes(axes)):
            return super()._admit(halves)
        fields, cls = vars(self), type(self)
        concrete = tuple((name, halves[name]) for name in halves if not is_traced(fields[name]))
        known_shape = common_axes({name: axes[name] for name, _ in concrete})
        blank = {
            name: np.full(fields[name].shape[len(axes[name]) :], np.nan, fields[name].dtype)
            for name in halves
        }
        self._with(blank)._check_shapes()  # noqa: SLF001 (of its own class)
        remainders, exact = self._with(blank)._remainders(), fields.pop("_exact", {})  # noqa: SLF001

        # The host takes the concrete arguments, with NaN standing in for the traced ones.
        given = {name: spread(blank[name], (), known_shape) for name in halves}
        given |= {name: spread(fields[name], axes[name], known_shape) for name, _ in concrete}
        given["_rest"] = tuple(
            np.broadcast_to(
                exact.get(name, 0.0) if len(concrete) == len(halves) else 0.0,
                known_shape + remainder.terms.shape[:-1],
            )
            for name, remainder in remainders.items()
        )
        known = self._with(given | dict.fromkeys(self._PARTS))
        known = each_on_host(cls._entered, known_shape, known, concrete)

        for name in axes:
            if name in dict(concrete):
                fields[name], axes[name] = getattr(known, name), known_shape
            elif name in halves:
                fields[name] = _mended(fields[name], self._PARAMETERS[name], halves[name])
            fields[name] = spread(fields[name], axes[name], shape)
        rest = zip(remainders, spread(vars(known)["_rest"], known_shape, shape), strict=True)
        fields["_rest"] = tuple(
            stop_gradient(exact[name]) + 0 * kept if is_traced(exact.get(name)) else kept
            for name, kept in rest
        )
        if is_traced(self):
            check_each(cls._check_arguments, cls._argument_rules, known_shape, known, concrete)
        else:
            check_parameters(self)

    def _with(self, changes: dict[str, Any]) -> Self:
        other = self.__new__(type(self))
        vars(other).update(vars(self) | changes)
        return other

    def _entered(self, concrete: Halves) -> Self:
        """Of one law: its rounding mended, and its remainders where they are known."""
        mended = {
            name: self._PARAMETERS[name].mended(getattr(self, name), half)
            for name, half in concrete
        }
        remainders = self._with(mended)._remainders()  # noqa: SLF001 (of its own class)
        pairs = zip(remainders.values(), self._rest, strict=True)
        values = [part.value(exact).astype(part.terms.dtype) for part, exact in pairs]
        rest = tuple(namespace(value).where(value == value, value, 0) for value in values)
        return self._with(mended | {"_rest": rest})

    def _argument_rules(self, concrete: Halves) -> Iterator[Rule]:
        for name, _ in concrete:
            yield from self._PARAMETERS[name].rules(name, getattr(self, name))

    def _check_arguments(self, concrete: Halves) -> None:
        enforce(self._argument_rules(concrete))


def common_axes(shapes: dict[str, tuple[int, ...]]) -> tuple[int, ...]:
    """What the leading axes of these arguments broadcast to."""
    try:
        return np.broadcast_shapes(*shapes.values())
    except ValueError:
        each = " and ".join(f"{axes} of {name}" for name, axes in shapes.items() if axes)
        raise Refusal(f"the leading axes {each} do not broadcast to one batch") from None


@compiled(1, 2)
def _mended(array: Array, parameter: Parameter, half: float) -> Array:
    mend = partial(parameter.mended, half_epsilon=half)
    for _ in range(array.ndim - parameter.ndim):
        mend = jax.vmap(mend)
    return mend(array)


def spread(tree: Any, axes: tuple[int, ...], shape: tuple[int, ...]) -> Any:
    """With the leading `axes` of each leaf broadcast to `shape`. NumPy's leaves are read-only."""
    return jax.tree.map(lambda x: namespace(x).broadcast_to(x, shape + x.shape[len(axes) :]), tree)
