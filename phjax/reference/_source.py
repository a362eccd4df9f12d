"""Sources of uniforms, and the tally of what a procedure spends."""

import math
from collections.abc import Callable, Iterable
from functools import partial

import numpy as np

Source = Callable[[], float] | Iterable[float] | np.random.Generator


class CountingSource:
    """A source of uniforms that adds up the work of every procedure that it is passed to.

    Checks and set-up are not counted.

    Args:
        source: A NumPy `Generator`, a function of no arguments or an iterable, with values in [0,
            1].

    Attributes:
        uniforms: Values taken from the source.
        logs: Logarithms. An Erlang variate takes one, at any order.
        exps: Scalar exponentials. A matrix exponential of n phases counts as n.
        steps: Phases visited, in rejected candidates too.
        tries: Candidates of a rejection loop; 0 for a procedure without one.

    Raises:
        ValueError: If `source` is none of these, or later if it runs out or leaves [0, 1].

    Example:
        >>> import numpy as np, phjax
        >>> source = phjax.reference.CountingSource(np.random.default_rng(0))
        >>> x = phjax.reference.simple_count(source, [1], [3], [2])
        >>> source.uniforms, source.logs
        (4, 1)
    """

    # Pickles hold the attributes by name, so `_next` keeps its name as the public ones do.
    def __init__(self, source: Source) -> None:
        self._next: Callable[[], float]
        if isinstance(source, np.random.Generator):
            self._next = partial(_nonzero_uniform, source)
        elif callable(source):
            self._next = source
        elif isinstance(source, Iterable):
            self._next = iter(source).__next__
        else:
            raise ValueError(
                f"source is {source!r}; pass a function, an iterable of uniforms, "
                "or numpy.random.default_rng(seed)"
            )
        self.uniforms = self.logs = self.exps = self.steps = self.tries = 0

    def __call__(self) -> float:
        try:
            u = float(self._next())
        except StopIteration:
            raise ValueError(f"source ran out after {self.uniforms} uniforms; pass more") from None
        if not 0 <= u <= 1:
            raise ValueError(f"source gave {u}; scale its values to [0, 1]")
        self.uniforms += 1
        return u

    def __repr__(self) -> str:
        totals = (f"{name}={total}" for name, total in vars(self).items() if name != "_next")
        return f"<CountingSource {', '.join(totals)}>"


def _nonzero_uniform(generator: np.random.Generator) -> float:
    while (u := generator.random()) == 0:
        pass
    return u


def counting(source: Source) -> CountingSource:
    return source if isinstance(source, CountingSource) else CountingSource(source)


def ln(source: CountingSource, x: float) -> float:
    if x == 0:
        raise ValueError("source gave a uniform whose variate is infinite; keep it inside (0, 1)")
    source.logs += 1
    return math.log(x)


def exp(source: CountingSource, x: float) -> float:
    source.exps += 1
    return math.exp(x)
