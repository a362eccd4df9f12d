"""exp(A x) at many x from one ladder of squarings: exp(A h), exp(2 A h), exp(4 A h), ...

A point climbs the rungs that the binary digits of x / h name, and a short series covers the
rest. For a Markovian matrix the squarings only add, and each row is divided by its sum with the
absorbed mass included, so slow decay survives any stiffness and every entry is accurate
relative to its own size.
"""

from functools import partial
from typing import Any, NamedTuple, cast

import jax
import numpy as np
from scipy import sparse

from phjax._arrays import (
    SHORT,
    Array,
    Matrix,
    Same,
    Vector,
    abs,
    matmul,
    namespace,
    repeat,
    repeat_while,
    set_slice,
    stop_gradient,
)
from phjax._xla import Size, size_for
from phjax.linalg._floats import exponent_of, power_of_two
from phjax.linalg._moves import product, row_sums

MOST_RUNGS = 96


class Chain(NamedTuple):
    """A law in dense form. `atom` is 1 - sum(alpha) and `exits` is -A 1, both uncancelled."""

    alpha: Vector
    atom: Array
    A: Matrix
    exits: Vector


class Rung(NamedTuple):
    """exp(A t) = matrix * 2**exponent, and the mass absorbed by t from each phase."""

    matrix: Matrix
    exponent: Array
    absorbed: Vector


class Ladder(NamedTuple):
    alpha: Vector
    atom: Array
    step: Array
    series: Array  # column k is (A step)**k exits step / k!: the density within one step
    rungs: Rung  # stacked; rung k spans 2**k steps
    height: Any  # how many of them are filled

    def rung(self, level: Any) -> Rung:
        return Rung(*(part[level] for part in self.rungs))

    def chunk(self) -> Size:
        """How many points to carry at once."""
        return size_for(8192 if len(self.alpha) <= SHORT else 2048, len(self.alpha))

    def integrated_series(self) -> Array:
        """Times s**(k + 1), column k adds to the mass absorbed within a part s of one step."""
        return self.series / np.arange(1, self.series.shape[1] + 1, dtype=self.series.dtype)

    def reach(self) -> Array:
        """The rungs together span every x below this."""
        return self.step * 2.0**self.height

    def trimmed(self, dtype: np.dtype) -> "Ladder":
        """A ladder built on the host, with only what a kernel in `dtype` reads."""
        short = self._replace(
            series=self.series[:, : _terms(len(self.alpha), dtype)],
            rungs=self.rung(slice(self.height)),
        )
        return short.rounded(dtype)

    def rounded(self, dtype: np.dtype) -> "Ladder":
        rounded = jax.tree.map(lambda part: np.asarray(part, dtype), self)
        return rounded._replace(height=self.height)

    def start(self, points: Array) -> Array:
        """The initial vector for each point, as (phases, points)."""
        return self.alpha[:, None] + namespace(points).zeros_like(points)


def step_of(A: Array) -> Array:
    """The largest power of two that brings the norm of `A * step` below 1."""
    return power_of_two(-1 - exponent_of(abs(stop_gradient(A)).sum(-1).max()))


def times(vectors: Same, matrix: Array) -> Same:
    """Row vectors, stored as (phases, points), times a matrix or a column."""
    if len(matrix) > SHORT or namespace(vectors) is np:
        return cast(Same, matmul(matrix.T, vectors))
    # Written out, the product fuses with its neighbours.
    total: Any = matrix[0][..., None] * vectors[0]
    for phase in range(1, len(matrix)):
        total = total + matrix[phase][..., None] * vectors[phase]
    return total


def generator(moves: Matrix, exits: Vector) -> Matrix:
    """The matrix with the off-diagonal entries of `moves` whose rows sum to `-exits`."""
    xp = namespace(moves, exits)
    diagonal = xp.eye(len(moves), dtype=bool)
    moves = xp.where(diagonal, 0, moves)
    return xp.where(diagonal, -(moves.sum(-1) + exits), moves)


def ladder_of_height(chain: Chain, height: Any) -> Ladder:
    """With a traced `height` too."""
    return grown(chain, foot(chain, 1), height)


def grown(chain: Chain, ladder: Ladder, height: Any) -> Ladder:
    """With its rungs squared from the first."""

    def add_rung(i: Any, state: tuple[Rung, Rung]) -> tuple[Rung, Rung]:
        rung = squared(chain.alpha, state[0])
        return rung, with_rung(state[1], i + 1, rung)

    first = ladder.rung(0)
    rungs = stacked(first, height if isinstance(height, int) else MOST_RUNGS)
    return ladder._replace(rungs=repeat(height - 1, add_rung, (first, rungs))[1], height=height)


def stacked(first: Rung, capacity: int) -> Rung:
    """Room for `capacity` rungs, of which only the first is filled."""
    xp = namespace(first)
    empty = Rung(*(xp.zeros((capacity, *part.shape), part.dtype) for part in first))
    return with_rung(empty, 0, first)


def with_rung(rungs: Rung, level: Any, rung: Rung) -> Rung:
    return jax.tree.map(lambda stack, part: set_slice(stack, level, part), rungs, rung)


def ladder_down_to(chain: Chain, tail: Any) -> Ladder:
    """A ladder whose top rung leaves less than `tail` unabsorbed, if `MOST_RUNGS` can."""
    ladder = foot(chain, MOST_RUNGS)

    def too_short(ladder: Ladder) -> Array:
        return (ladder.height < MOST_RUNGS) & (left_at_top(ladder) >= tail)

    def extend(ladder: Ladder) -> Ladder:
        rung = squared(chain.alpha, ladder.rung(ladder.height - 1))
        rungs = with_rung(ladder.rungs, ladder.height, rung)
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


def foot(chain: Chain, capacity: int) -> Ladder:
    xp = namespace(chain)
    size, dtype = len(chain.A), chain.A.dtype
    step = step_of(chain.A)
    small, exits = chain.A * step, chain.exits * step
    terms = _terms(size, dtype)

    def add_column(k: Any, series: Array) -> Array:
        return set_slice(series, k + 1, matmul(small, series[:, k]) / (k + 1), axis=1)

    series = repeat(terms - 1, add_column, exits[:, None] * (np.arange(terms) == 0))
    matrix = _small_exponential(small, terms)
    absorbed = (series / xp.arange(1, terms + 1, dtype=dtype)).sum(-1)
    first = _balanced(chain.alpha, Rung(matrix, xp.zeros((), dtype), absorbed))
    return Ladder(chain.alpha, chain.atom, step, series, stacked(first, capacity), 1)


def _small_exponential(small: Array, terms: int) -> Array:
    xp = namespace(small)
    identity = xp.eye(len(small), dtype=small.dtype)
    if xp is np and len(small) > 64:
        # A full matrix has no distant phase to wait for, and a sparse one has cheap products.
        terms = _terms(2, small.dtype) if abs(small).min() > 1e-9 else terms
        small = sparse.csr_array(small) if np.count_nonzero(small) < small.size / 16 else small
    return repeat(terms, lambda i, total: identity + matmul(small, total) / (terms - i), identity)


def squared(alpha: Vector, rung: Rung) -> Rung:
    """The next rung. Every array may have a last axis of lanes, each with a law of its own."""
    return _balanced(alpha, _doubled(rung))


def squared_adjoint(alpha: Vector, rung: Rung, weights: Rung) -> Rung:
    """The gradient in `rung`, from that in the next."""
    (later,) = jax.vjp(partial(_balanced, alpha), _doubled(rung))[1](weights)
    onward = later.absorbed * power_of_two(rung.exponent)
    matrix = product(later.matrix, rung.matrix.swapaxes(0, 1))
    matrix += product(rung.matrix, later.matrix, transposed=True)
    absorbed = later.absorbed + product(rung.matrix, onward, transposed=True)
    return Rung(matrix + onward[:, None] * rung.absorbed, weights.exponent, absorbed)


def _doubled(rung: Rung) -> Rung:
    matrix, exponent, absorbed = rung
    absorbed = absorbed + product(matrix, absorbed) * power_of_two(exponent)
    return Rung(product(matrix, matrix), 2 * exponent, absorbed)


def _balanced(alpha: Vector, rung: Rung) -> Rung:
    xp = namespace(rung)
    total = rung.absorbed + row_sums(rung.matrix) * power_of_two(rung.exponent)
    matrix = rung.matrix / total[:, None]
    # A slow phase that is never entered must not set the scale, nor overflow a gradient.
    sizes, start = abs(stop_gradient(matrix)), abs(stop_gradient(alpha))
    entered = start + product(sizes, start, transposed=True) > 0
    shift = exponent_of(xp.where(entered.any(0), (row_sums(sizes) * entered).max(0), 1))
    info = np.finfo(matrix.dtype)
    ceiling = 2.0 ** (min(info.maxexp, 1024) // 2 - 8)
    towering = sizes * power_of_two(-shift) > ceiling
    matrix = xp.where(towering, 0, matrix) * power_of_two(-shift)
    # Far past underflow, the entries of a long chain spread wider than floats do. Zero then
    # stands for what would be a wrong number.
    lost = (shift < info.minexp / 2) & (rung.exponent + shift < info.minexp)
    matrix = xp.where(lost, 0, matrix)
    if xp is np:
        # Subnormal numbers slow the products down many times over.
        matrix[abs(matrix) < info.tiny] = 0
    return Rung(matrix, rung.exponent + shift, rung.absorbed / total)
