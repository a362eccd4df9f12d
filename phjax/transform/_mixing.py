"""The mixture of chains with the fewest expected jumps, by linear programming.

Any subset of a chain's blocks, entered at any phase, is a law in the span of that chain's phases.
Writing each in those coordinates turns "has the same law" into linear equations, and the expected
number of jumps is linear too.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np
from scipy import optimize

from phjax.transform._blocks import BlockForm, in_series

_MAX_PHASES = 200  # of the chain whose blocks are mixed
_MAX_ROUTES = 2500
_MAX_ITERATIONS = 2000  # of the simplex method
_MAX_PHASES_FOR_RUNS = 32


class _Route(NamedTuple):
    """Blocks passed one after another; the first is entered at `phase`."""

    blocks: tuple[int, ...]
    phase: int


class Representation(NamedTuple):
    alpha: np.ndarray
    A: np.ndarray
    exits: np.ndarray


def best_mixture(form: BlockForm) -> Representation | None:
    """A Markovian form of a chain's law, or None if no mixture of its blocks has it."""
    if len(form.alpha) > _MAX_PHASES or not form.alpha.any():
        return None
    # A density that starts like x**k has no part in a route of k phases or fewer.
    used = np.flatnonzero(form.alpha)[-1] + 1
    routes = [r for r in _routes(form) if _length(r, form.orders) > len(form.alpha) - used]
    costs = np.array([_length(route, form.orders / (1 - form.feedback)) for route in routes])
    # Each equation is scaled by the lesser mass on its two sides, or the solver's tolerance would
    # swallow a rare slow or fast branch.
    sizes = np.abs(form.alpha)
    slower = np.repeat(np.cumsum(sizes)[form.lasts()], form.orders)
    scale = np.minimum(slower, np.cumsum(sizes[::-1])[::-1])[:used]
    with np.errstate(all="ignore"):
        matrix = (_coordinates(form, routes)[:, :used] / scale).T
    target = form.alpha[:used] / scale
    if not np.isfinite(matrix).all():
        return None
    units = np.abs(matrix).max(axis=0)
    amounts = _solve(costs / units, matrix / units, target)
    if amounts is None:
        return None
    return _assemble(form, {routes[i]: amounts[i] / units[i] for i in np.flatnonzero(amounts)})


def _length(route: _Route, per_block: np.ndarray) -> float:
    return float(per_block[list(route.blocks)].sum() - route.phase)


def _routes(form: BlockForm) -> list[_Route]:
    """Every subset of the blocks if they are few; else runs of them, with the slowest or not."""
    count, size = len(form.orders), len(form.alpha)
    blocks = range(count)
    if 2**count + 2 ** (count - 1) * (size - count) <= _MAX_ROUTES:
        subsets = [s for length in blocks for s in itertools.combinations(blocks, length + 1)]
        return [_Route(subset, 0) for subset in subsets] + [
            _Route((first, *(block for block in subset if block != first)), phase)
            for subset in subsets
            for first in subset
            for phase in range(1, form.orders[first])
        ]
    stops = range(2, count + 1) if size <= _MAX_PHASES_FOR_RUNS else [count]
    runs = [tuple(range(1, stop)) for stop in stops] + [tuple(blocks[:0:-1])]
    chains = [tuple(blocks), *runs, *((*run, 0) for run in runs)]
    paths = dict.fromkeys(chain[start:] for chain in chains for start in range(len(chain)))
    return [_Route(path, phase) for path in paths for phase in range(form.orders[path[0]])]


def _coordinates(form: BlockForm, routes: list[_Route]) -> np.ndarray:
    """Each route as a signed initial vector of the whole chain.

    Leaving a phase out multiplies the transform by 1 + s / rate, hence the vector by
    I + G / rate. Slowest first, these factors stay moderate however stiff the chain is.
    """
    generator = form.generator()
    vectors = np.zeros((len(routes), len(generator)))
    vectors[:, 0] = 1
    for block, (order, rate, z) in enumerate(
        zip(form.orders, form.rates, form.feedback, strict=True)
    ):
        step = np.eye(len(generator)) + generator / rate
        skipped = np.array(
            [r.phase if r.blocks[0] == block else order * (block not in r.blocks) for r in routes]
        )
        absent = skipped == order
        before = vectors[absent]
        for phase in range(order):
            vectors[skipped > phase] = vectors[skipped > phase] @ step
        vectors[absent] = (vectors[absent] - z * before) / (1 - z)
    return vectors


def _solve(costs: np.ndarray, matrix: np.ndarray, target: np.ndarray) -> np.ndarray | None:
    options = {"maxiter": _MAX_ITERATIONS, "primal_feasibility_tolerance": 1e-10, "presolve": False}
    result = optimize.linprog(costs, A_eq=matrix, b_eq=target, method="highs-ds", options=options)
    if not result.success:
        return None
    # HiGHS meets the equations only to its tolerance, so solve them again on the chosen routes.
    chosen = (result.x > 0) | (result.lower.marginals == 0)
    amounts = np.zeros(len(costs))
    try:
        amounts[chosen] = optimize.nnls(matrix[:, chosen], target, maxiter=_MAX_ITERATIONS)[0]
    except RuntimeError:
        return None
    return np.where(amounts > 1e-14, amounts, 0)


def _assemble(form: BlockForm, weights: dict[_Route, float]) -> Representation:
    """The routes as one representation, in which those that end alike share their phases."""
    paths = sorted((route.blocks for route in weights), key=len, reverse=True)
    nodes = list(dict.fromkeys(path[start:] for path in paths for start in range(len(path))))
    heads = [node[0] for node in nodes]
    orders = form.orders[heads]
    apart = in_series(np.zeros(orders.sum()), form.rates[heads], orders, form.feedback[heads])
    apart = apart._replace(ends=np.ones(len(nodes), bool))
    first = dict(zip(nodes, apart.firsts(), strict=True))
    alpha, generator, exits = apart.alpha, apart.generator(), apart.exits()
    for node, last in zip(nodes, apart.lasts(), strict=True):
        if node[1:]:
            generator[last, first[node[1:]]] = exits[last]
            exits[last] = 0
    for route, weight in weights.items():
        alpha[first[route.blocks] + route.phase] = weight
    return Representation(alpha * (math.fsum(form.alpha) / math.fsum(alpha)), generator, exits)
