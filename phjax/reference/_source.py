"""Sources of uniforms, and the tally of what a procedure spends."""

import math
from collections.abc import Callable, Iterable
from functools import partial

import numpy as np

Source = Callable[[], float] | Iterable[float] | np.random.Generator


class CountingSource:
    """A source of uniforms that adds up the work of every procedure it is passed to.

    `source` is a NumPy `Generator`, a function of no arguments or an iterable, with values in
    [0, 1]. The totals are the attributes `uniforms`, `logs`, `exps`, `steps` (phases visited) and
    `tries` (candidates of a rejection loop).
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
