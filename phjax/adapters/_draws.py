"""One draw at a time, for simulators that run in Python."""

from functools import reduce
from typing import Any, Self

import jax
import numpy as np

from phjax._arrays import default_float, is_traced
from phjax._errors import Refusal
from phjax._pickles import PickledAttributes
from phjax._streams import check_key, index_words
from phjax.adapters._copies import copy_with
from phjax.models._model import Model
from phjax.sampling import Sampler, arrivals, prepare
from phjax.sampling._arguments import AnyLaw, whole_number

BUFFER = 4096
_LARGEST_BUFFER = 2**24
_NOT_TRACEABLE = "Draws gives Python floats, so it cannot be traced; use phjax.sample"


class Draws(PickledAttributes):
    """One Python number at each call, for SimPy or any other simulation loop.

    It is also an endless iterator. The values are those of `phjax.sample`, `source.sample` or one
    path of `phjax.arrivals`. A discrete law gives an int, and a multivariate one a list of floats.
    A copy or a pickle goes on from the same place with the same values, which is how to resume a
    process. Keep it to one thread.

    Args:
        key: A JAX key. Give each `Draws` its own.
        source: One law, a `Sampler`, or a process for its intervals.
        method: As in `phjax.sample` or `phjax.arrivals`.
        start: The index of the first value. To resume a law, pass its last `index`.
        buffer: How many values are drawn at once, up to 2**24. It changes them by rounding at most.

    Raises:
        ValueError: If `buffer` is out of range, or a process is given a `start`.

    Example:
        >>> import jax, phjax
        >>> draw = phjax.adapters.Draws(jax.random.key(0), phjax.bounded.Uniform(2, 8))
        >>> 2 <= draw() <= 8
        True
    """

    _STORED = (
        "_key", "_source", "_method", "_size", "_first", "_used", "_x64", "_state", "_values",
        "_marks",
    )  # fmt: skip

    def __init__(
        self,
        key: jax.Array,
        source: Any,
        *,
        method: str | None = None,
        start: int = 0,
        buffer: int = BUFFER,
    ) -> None:
        _check(key, source, method)
        self._size = whole_number("buffer", buffer, 1)
        if self._size > _LARGEST_BUFFER:
            raise Refusal(
                f"buffer is {buffer}, and the limit is {_LARGEST_BUFFER}; for whole arrays use "
                "phjax.chunks"
            )
        self._key, self._method = key, method
        self._source = prepare(source, method) if isinstance(source, AnyLaw) else source
        self._first = whole_number("start", start)
        index_words(start)
        if start and not isinstance(self._source, Sampler):
            raise Refusal(
                f"start is {start}, but a path has no shortcut to its middle; to resume one, "
                "pickle its Draws"
            )
        # The precision of a stream must not change halfway.
        self._x64 = bool(default_float() == np.float64)
        self._state: Any = None
        self._values: list[float] = []
        self._marks: list[int] = []
        self._used = 0

    @property
    def index(self) -> int:
        """The index of the next value, which is `start` plus the number drawn.

        Example:
            >>> import jax, phjax
            >>> draw = phjax.adapters.Draws(jax.random.key(0), phjax.bounded.Uniform(2, 8))
            >>> first, second = draw(), draw()
            >>> draw.index
            2
        """
        return self._first + self._used

    @property
    def mark(self) -> int:
        """The mark, or batch size, of the arrival that ends the last interval drawn; 1 for a law.

        Raises:
            ValueError: If nothing has been drawn yet.

        Example:
            >>> import jax, phjax
            >>> draw = phjax.adapters.Draws(jax.random.key(0), phjax.bounded.Uniform(2, 8))
            >>> interval = draw()
            >>> draw.mark
            1
        """
        if not self._used:
            raise Refusal("there is no mark yet; draw an interval first")
        return self._marks[self._used - 1] if self._marks else 1

    def __call__(self) -> Any:
        if self._used == len(self._values):
            with jax.enable_x64(self._x64):
                self._refill()
        self._used += 1
        return self._values[self._used - 1]

    __next__ = __call__

    def __iter__(self) -> Self:
        return self

    def __repr__(self) -> str:
        return f"Draws({self._source!r}, index={self.index})"

    def _refill(self) -> None:
        marks = state = None
        if isinstance(self._source, Sampler):
            values = self._source.sample(self._key, self._size, start=self.index)
        else:
            values, marks, state = arrivals(
                self._key, self._source, self._size, state=self._state, method=self._method
            )
        if is_traced(values):
            raise Refusal(_NOT_TRACEABLE)
        # Nothing changes until all is at hand, so that an error or an interrupt skips no value.
        drawn = values.tolist(), [] if marks is None else marks.tolist(), state, self.index, 0
        self._values, self._marks, self._state, self._first, self._used = drawn


def _check(key: jax.Array, source: Any, method: str | None) -> None:
    check_key(key)
    if not isinstance(source, Model | Sampler):
        raise Refusal(
            f"source must be a distribution, a Sampler or a process; got {type(source).__name__}"
        )
    if is_traced(key, source):
        raise Refusal(_NOT_TRACEABLE)
    if jax.random.key_data(key).ndim != 1:
        raise Refusal(f"key holds a batch of keys, of shape {key.shape}; pass one")
    if isinstance(source, Sampler) and method not in (None, source.method):
        raise Refusal(f"method is {method!r}, but the Sampler has {source.method!r}; omit it")


def forked(draws: Draws, numbers: tuple[int, ...]) -> Draws:
    """A copy of unused draws, with these numbers folded into its key."""
    key = draws._key  # noqa: SLF001 (kept out of the public class)
    return copy_with(draws, _key=reduce(jax.random.fold_in, numbers, key))
