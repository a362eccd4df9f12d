"""exp(A x) at many x from one ladder of squarings: exp(A h), exp(2 A h), exp(4 A h), ...

A point climbs the rungs that the binary digits of x / h name, and a short series covers the
rest. For a Markovian matrix the squarings only add, and each row is divided by its sum with the
absorbed mass included, so slow decay survives any stiffness and every entry is accurate
relative to its own size.
"""

from typing import Any, NamedTuple

import jax
import numpy as np

from phjax.arrays import (
    SHORT,
    Array,
    constant,
    matmul,
    namespace,
    repeat,
    repeat_while,
    set_at,
)
from phjax.linalg.floats import exponent_of, power_of_two

MOST_RUNGS = 96


class Chain(NamedTuple):
    """A law in dense form. `atom` is 1 - sum(alpha) and `exits` is -A 1, both uncancelled."""

    alpha: Array
    atom: Array
    A: Array
    exits: Array


class Rung(NamedTuple):
    """exp(A t) = matrix * 2**exponent, and the mass absorbed by t from each phase."""

    matrix: Array
    exponent: Array
    absorbed: Array


class Ladder(NamedTuple):
    alpha: Array
    atom: Array
    step: Array
    series: Array  # column k is (A step)**k exits step / k!: the density within one step
    rungs: Rung  # stacked; rung k spans 2**k steps
    height: Any  # how many of them are filled

    def rung(self, level: Any) -> Rung:
        return Rung(*(part[level] for part in self.rungs))

    def chunk(self) -> int:
        """How many points to carry at once."""
        return 8192 if len(self.alpha) <= SHORT else 2048

    def reach(self) -> Array:
        """The rungs together span every x below this."""
        return self.step * 2.0**self.height

    def trimmed(self, dtype: np.dtype) -> "Ladder":
        """A ladder built on the host, with only what a kernel in `dtype` reads."""
        short = self._replace(
            series=self.series[:, : _terms(len(self.alpha), dtype)],
            rungs=self.rung(slice(self.height)),
        )
        return jax.tree.map(lambda part: np.asarray(part, dtype), short)._replace(
            height=self.height
        )

    def start(self, points: Array) -> Array:
        """The initial vector for each point, as (phases, points)."""
        return self.alpha[:, None] + namespace(points).zeros_like(points)


def step_of(A: Array) -> Array:
    """The largest power of two that brings the norm of `A * step` below 1."""
    return power_of_two(-1 - exponent_of(abs(constant(A)).sum(-1).max()))


def times(vectors: Array, matrix: Array) -> Array:
    """Row vectors, stored as (phases, points), times a matrix or a column."""
    if len(matrix) > SHORT or namespace(vectors) is np:
        return matmul(matrix.T, vectors)
    # Written out, the product fuses with its neighbours.
    total = matrix[0][..., None] * vectors[0]
    for phase in range(1, len(matrix)):
        total = total + matrix[phase][..., None] * vectors[phase]
    return total


def ladder_of_height(chain: Chain, height: Any) -> Ladder:
    """Reverse mode needs `height` as a Python integer."""
    ladder = _foot(chain, height if isinstance(height, int) else MOST_RUNGS)
    rungs = repeat(
        height - 1, lambda level, rungs: _add_rung(chain, rungs, level + 1), ladder.rungs
    )
    return ladder._replace(rungs=rungs, height=height)


def ladder_down_to(chain: Chain, tail: Any) -> Ladder:
    """A ladder whose top rung leaves less than `tail` unabsorbed, if `MOST_RUNGS` can."""
    ladder = _foot(chain, MOST_RUNGS)

    def too_short(ladder: Ladder) -> Array:
        return (ladder.height < MOST_RUNGS) & (left_at_top(ladder) >= tail)

    def extend(ladder: Ladder) -> Ladder:
        rungs = _add_rung(chain, ladder.rungs, ladder.height)
        return ladder._replace(rungs=rungs, height=ladder.height + 1)

    return repeat_while(too_short, extend, ladder)


def left_at_top(ladder: Ladder) -> Array:
    """A bound on the mass that outlasts the top rung."""
    top = ladder.rung(ladder.height - 1)
    return matmul(abs(ladder.alpha), abs(top.matrix)).sum() * power_of_two(top.exponent)


def _terms(size: int, dtype: np.dtype) -> int:
    # A phase d jumps away first shows in term d. Past the cap the terms underflow or nearly.
    enough, cap = (11, 32) if dtype == np.float32 else (18, 100)
    return min(size - 1 + enough, cap)


def _foot(chain: Chain, capacity: int) -> Ladder:
    xp = namespace(chain)
    size, dtype = len(chain.A), chain.A.dtype
    step = step_of(chain.A)
    small, exits = chain.A * step, chain.exits * step
    terms = _terms(size, dtype)

    def add_term(k: Any, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        term, total, series = state
        series = set_at(series, (slice(None), k), matmul(term, exits))
        term = matmul(term, small) / (k + 1)
        return term, total + term, series

    identity = xp.eye(size, dtype=dtype)
    _, matrix, series = repeat(
        terms, add_term, (identity, identity, xp.zeros((size, terms), dtype))
    )
    absorbed = (series / xp.arange(1, terms + 1, dtype=dtype)).sum(-1)
    first = _balanced(chain, Rung(matrix, xp.zeros((), dtype), absorbed))
    rungs = jax.tree.map(
        lambda part: set_at(xp.zeros((capacity, *part.shape), dtype), 0, part), first
    )
    return Ladder(chain.alpha, chain.atom, step, series, rungs, 1)


def _add_rung(chain: Chain, rungs: Rung, level: Any) -> Rung:
    matrix, exponent, absorbed = (part[level - 1] for part in rungs)
    absorbed = absorbed + matmul(matrix, absorbed) * power_of_two(exponent)
    rung = _balanced(chain, Rung(matmul(matrix, matrix), 2 * exponent, absorbed))
    return Rung(*(set_at(stack, level, part) for stack, part in zip(rungs, rung, strict=True)))


def _balanced(chain: Chain, rung: Rung) -> Rung:
    xp = namespace(rung)
    total = rung.absorbed + rung.matrix.sum(-1) * power_of_two(rung.exponent)
    matrix = rung.matrix / total[:, None]
    # A slow phase that is never entered must not set the scale, nor overflow.
    sizes, start = abs(constant(matrix)), abs(constant(chain.alpha))
    entered = start + matmul(start, sizes) > 0
    shift = exponent_of(xp.where(entered.any(), (sizes.sum(-1) * entered).max(), 1))
    ceiling = float(np.finfo(matrix.dtype).max) ** 0.25
    matrix = xp.clip(matrix * power_of_two(-shift), -ceiling, ceiling)
    return Rung(matrix, rung.exponent + shift, rung.absorbed / total)
