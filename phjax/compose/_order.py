"""Order statistics of independent laws: the lifetime of a system that fails with its k-th part.

All parts age at once, so a phase of the system says where each part is, or that it has failed.
Identical parts need not be told apart: for them it says how many are in each phase.
"""

import math
import operator
from collections import Counter
from collections.abc import Hashable, Iterator, Sequence
from itertools import combinations_with_replacement
from typing import Any

import jax
import numpy as np
from scipy.special import gammaln

from phjax._arrays import Array, Matrix, Vector, abs, is_traced, matmul, namespace, repeat, set_at
from phjax._errors import Refusal
from phjax.compose._derive import check_laws, check_size, derive
from phjax.models._derived import dense_law, plain_series
from phjax.models._distribution import MatrixDistribution
from phjax.models._lowering import nan_unless
from phjax.models._matrix import LARGEST_DENSE, MarkovianLaw, MatrixLaw
from phjax.models._mixtures import ErlangMixture
from phjax.models._parameters import normalised
from phjax.models._rules import Rule, holds

# For each phase of the system, how many parts of one kind are in each of their phases, and in a
# last column how many have failed.
Counts = np.ndarray

_INSTEAD = "draw the parts and take the minimum, maximum or rank of their samples"
_LARGEST_ERROR = {"float32": 3e-4, "float64": 1e-7}


def minimum(*laws: MatrixDistribution) -> MatrixDistribution:
    """The law of the least of independent variates: a series system, or competing risks.

    Args:
        *laws: One phase-type or matrix-exponential law for each part.

    Returns:
        `order_statistic(1, *laws)`. Hyper-exponential laws give a `HyperExponential`.

    Raises:
        ValueError: If the result would have more than 2,048 phases, or the signed terms of many
            matrix-exponential parts would cancel beyond what floats hold.

    Example:
        >>> import phjax
        >>> pump, valve = phjax.HyperExponential([1], [2]), phjax.HyperExponential([1], [3])
        >>> phjax.compose.minimum(pump, valve)
        HyperExponential(probs=[1], rates=[5])
    """
    return order_statistic(1, *laws)


def maximum(*laws: MatrixDistribution) -> MatrixDistribution:
    """The law of the greatest of independent variates: a parallel system, or a fork and join.

    Args:
        *laws: One phase-type or matrix-exponential law for each part.

    Returns:
        `order_statistic(len(laws), *laws)`.

    Raises:
        ValueError: If the result would have more than 2,048 phases, or the signed terms of many
            matrix-exponential parts would cancel beyond what floats hold.

    Example:
        >>> import phjax
        >>> part = phjax.HyperExponential([1], [1])
        >>> phjax.compose.maximum(part, part, part)
        Acyclic(alpha=[1, 0, 0], rates=[3, 2, 1])
    """
    return order_statistic(len(laws), *laws)


def order_statistic(k: int, *laws: MatrixDistribution) -> MatrixDistribution:
    """The law of the k-th smallest of independent variates.

    A system that works while m of its n parts do has k = n - m + 1.

    Args:
        k: The rank, from 1 to `len(laws)`. It is static.
        *laws: One phase-type or matrix-exponential law for each part. Equal laws, and under
            tracing the same law given again, share their phases.

    Returns:
        A law with a phase for each state of the parts in which fewer than k have ended.

    Raises:
        ValueError: If `k` is no such rank, the result would have more than 2,048 phases, or the
            signed terms of many matrix-exponential parts would cancel beyond what floats hold.

    Example:
        >>> import phjax
        >>> pump = phjax.HyperErlang([1], [2], [1.0])
        >>> two_of_three = phjax.compose.order_statistic(2, pump, pump, pump)
        >>> two_of_three.size, round(float(two_of_three.mean()), 4)
        (7, 1.8241)
    """
    check_laws(laws)
    try:
        rank = operator.index(k)
    except TypeError:
        rank = 0
    if not 1 <= rank <= len(laws):
        raise Refusal(f"k must be a concrete integer from 1 to {len(laws)}; got {k!r:.80}")
    kinds, copies = _kinds(laws)
    phases = _count_phases([law.size for law in kinds], copies, rank)
    check_size(phases, _INSTEAD)
    return derive(_order_statistic, kinds, static=(copies, rank))


def _kinds(laws: Sequence[Any]) -> tuple[list[MatrixDistribution], tuple[int, ...]]:
    """The different laws, and how often each is given."""

    def identity(leaf: Any) -> Hashable:
        return id(leaf) if is_traced(leaf) else (np.shape(leaf), np.asarray(leaf).tobytes())

    first: dict[Hashable, MatrixDistribution] = {}
    copies: Counter[MatrixDistribution] = Counter()
    for law, count in Counter(laws).items():
        leaves, structure = jax.tree.flatten(law)
        copies[first.setdefault((structure, *map(identity, leaves)), law)] += count
    return list(copies), tuple(copies.values())


def _count_phases(sizes: list[int], copies: tuple[int, ...], k: int) -> int:
    by_failures = np.ones(1)
    for size, parts in zip(sizes, copies, strict=True):
        working = range(parts, max(parts - min(k, LARGEST_DENSE + 1), -1), -1)
        ways = [float(min(math.comb(size - 1 + n, n), 10**15)) for n in working]
        by_failures = np.minimum(np.convolve(by_failures, ways)[:k], 1e15)
    return int(by_failures.sum())


def _order_statistic(laws: list[MatrixLaw], copies: tuple[int, ...], k: int) -> MatrixLaw:
    xp, chains = namespace(laws), [law.chain() for law in laws]
    states, labels = _states([law.size for law in laws], copies, k)
    last_legs = np.sum([counts[:, -1] for counts in states], 0) == k - 1
    exits = xp.zeros(len(labels), chains[0].A.dtype)
    alpha, moves = 1 + exits, xp.diag(exits)
    for kind, (counts, chain) in enumerate(zip(states, chains, strict=True)):
        alpha *= _multinomial(counts, xp.append(chain.alpha, chain.atom))
        others = np.delete(labels, kind, 1)
        moves += _moves(counts, others, xp.column_stack([chain.A, chain.exits]))
        exits += matmul((counts[:, :-1] * last_legs[:, None]).astype(chain.A.dtype), chain.exits)
    atom = _at_least(k, copies, [law.atom for law in laws], [law.start().sum() for law in laws])
    if k == 1 and all(isinstance(law, ErlangMixture) and max(law.orders) == 1 for law in laws):
        return ErlangMixture(*normalised(alpha, atom), exits, (1,) * len(labels))
    dense = dense_law(laws, atom, alpha, moves, exits)
    if not isinstance(dense, MarkovianLaw):
        valid = holds(_cancellation_rules(dense, alpha, laws, copies, k))
        return dense if valid is None else nan_unless(valid, dense)
    if len(laws) == 1 and laws[0].size == 1:
        return plain_series(atom, alpha, -dense.A.diagonal())
    return dense


def _states(sizes: list[int], copies: tuple[int, ...], k: int) -> tuple[list[Counts], np.ndarray]:
    """The counts of each kind, and a column for each that numbers its different counts."""
    tables, labels, failed = [], np.zeros((1, 0), int), np.zeros(1, int)
    for size, parts in zip(sizes, copies, strict=True):
        table = np.array(
            [
                np.append(np.bincount(np.array(phases, int), minlength=size), ended)
                for ended in range(min(k, parts + 1))
                for phases in combinations_with_replacement(range(size), parts - ended)
            ]
        )
        before, own = np.nonzero(failed[:, None] + table[:, -1] < k)
        labels, failed = np.column_stack([labels[before], own]), failed[before] + table[own, -1]
        tables.append(table)
    return [table[own] for table, own in zip(tables, labels.T, strict=True)], labels


def _moves(counts: Counts, others: np.ndarray, rates: Matrix) -> Matrix:
    """The rates at which one part of a kind changes its phase, or fails before the system does."""
    # Two states are one move apart if they are the same once a part is taken from each.
    state, phase = np.nonzero(counts)
    rests: dict[bytes, int] = {}
    one = np.eye(counts.shape[1], dtype=int)
    keys = (np.append(counts[s] - one[p], others[s]) for s, p in zip(state, phase, strict=True))
    rest = np.array([rests.setdefault(key.tobytes(), len(rests)) for key in keys])
    neighbours = np.full((len(rests), counts.shape[1]), -1)
    neighbours[rest, phase] = state
    targets = neighbours[rest]
    move, to = np.nonzero((targets >= 0) & (phase < len(rates))[:, None])
    flows = counts[state, phase][move].astype(rates.dtype) * rates[phase[move], to]
    moves = namespace(rates).zeros((len(counts), len(counts)), rates.dtype)
    return set_at(moves, (state[move], targets[move, to]), flows)


def _multinomial(counts: Counts, probs: Vector) -> Vector:
    """The chance of each row of `counts`, for weights of any sign."""
    xp = namespace(probs)
    # The coefficients of many parts overflow, and logarithms have no gradient at zero.
    ways = gammaln(counts.sum(1) + 1) - gammaln(counts + 1).sum(1)
    sizes = xp.where(probs == 0, 1, abs(probs))
    logs = ways.astype(probs.dtype) + matmul(counts.astype(probs.dtype), xp.log(sizes))
    return xp.exp(xp.minimum(logs, 40)) * ((probs / sizes) ** counts).prod(1)


def _at_least(k: int, copies: tuple[int, ...], yes: list[Array], no: list[Array]) -> Array:
    """The chance of k or more events, from the chances for and against one in each kind of part."""
    xp = namespace(yes, no)
    happens, fails = (xp.stack(each).repeat(np.array(copies), 0) for each in (yes, no))

    def add_part(i: Any, at_least: Array) -> Array:
        one_fewer = xp.concatenate([xp.ones_like(at_least[:1]), at_least[:-1]])
        return at_least * fails[i] + one_fewer * happens[i]

    return repeat(len(happens), add_part, xp.zeros((k, *happens.shape[1:]), happens.dtype))[-1]


def _cancellation_rules(
    system: MatrixLaw, alpha: Vector, laws: list[MatrixLaw], copies: tuple[int, ...], k: int
) -> Iterator[Rule]:
    """Signed terms that cancel mildly in one part cancel to the power of the number of parts."""
    dtype = np.dtype(np.float32) if system.from_float32 else alpha.dtype
    message = (
        "the signed terms of these matrix-exponential parts cancel in their product, so that "
        f"{dtype} changes its sf by a share of {{value}}; give the parts as phase-type laws if "
        f"they are such, or {_INSTEAD}"
    )
    error = float(np.finfo(dtype).eps) * abs(alpha).sum()
    yield Rule(error < _LARGEST_ERROR[dtype.name], error, message)
    if namespace(alpha) is np:
        # They may grow after the start too, which the host sees against the parts' own tails.
        x = abs(system.moment(1)) * np.geomspace(0.1, 40, 24)
        parts = [law.values(x) for law in laws]
        sfs, cdfs = [part.sf.value() for part in parts], [part.cdf.value() for part in parts]
        wanted = _at_least(sum(copies) - k + 1, copies, sfs, cdfs)
        errors = abs(system.values(x).sf.value() / wanted - 1)
        error = errors.max(where=~(wanted < 1e-15), initial=0)
        yield Rule(error < _LARGEST_ERROR[dtype.name], error, message)
