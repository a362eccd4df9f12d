"""Whether a path of a rational process can trust its matrices, and stop looking for faults.

The states of some valid processes lie on the edge of the valid vectors, as those of an alternating
process do. Rounding pushes them over it, and a rare interval magnifies that a millionfold, so a
path would sooner or later report a negative density. The host tells these from invalid processes.
"""

import numpy as np

from phjax._arrays import Array
from phjax.linalg._ladder import Ladder
from phjax.models._process_forms import Process
from phjax.models._rules import PRINTED

_LARGEST = 32  # phases
_PATHS, _ARRIVALS = 128, 48
# Grids of intervals, each with this many points for a doubling, from 2**-8 steps up.
_GRIDS, _POINTS, _BELOW_A_STEP = 6, 4, 8
_MOST_CELLS = 2**13
_PUSH = 1e-3


def is_valid_on_an_edge(process: Process, ladder: Ladder) -> bool:
    """Whether simulated paths meet negative mass beyond rounding only once they are pushed."""
    H0, jumps = process.chain().A, process.matrices[1:]
    signed = (jumps < 0).any() or (H0 - np.diag(H0.diagonal()) < 0).any()
    doublings = ladder.height + _BELOW_A_STEP
    if not signed or process.size > _LARGEST or _POINTS * doublings * len(jumps) > _MOST_CELLS:
        return False
    flows = _flows(H0 * ladder.step, doublings) * ladder.step
    own, pushed = (_negative_mass(process.start(), flows, jumps, push) for push in (0, _PUSH))
    return own < 2 * PRINTED and pushed > max(10 * own, 1e-12)


def _flows(small: Array, doublings: int) -> np.ndarray:
    """exp(`small` t) at each point of each grid, times the width of its cell."""
    exponents = np.arange(_POINTS * _GRIDS).reshape(_POINTS, _GRIDS).T / (_POINTS * _GRIDS)
    t = 2.0 ** (exponents - _BELOW_A_STEP)[..., None, None]
    matrices = identity = np.eye(len(small))
    for k in range(6, 0, -1):
        matrices = identity + (small * t / k) @ matrices
    flows = []
    for _ in range(doublings):
        flows.append(matrices * t * np.log(2) / _POINTS)
        matrices, t = matrices @ matrices, 2 * t
    return np.concatenate(flows, 1)


def _negative_mass(start: Array, flows: Array, jumps: Array, push: float) -> float:
    """Its mean over the arrivals of paths whose vectors are each moved by `push` at random."""
    rng = np.random.RandomState(0)
    vectors, weights, total = np.tile(start, (_PATHS, 1)), np.ones(_PATHS), 0.0
    for arrival in range(_ARRIVALS):
        noise = rng.uniform(-push, push, vectors.shape)
        vectors = vectors + noise - noise.mean(-1, keepdims=True)
        flow = flows[arrival % _GRIDS]
        masses = vectors @ np.hstack(list(flow @ jumps.sum(-1).T))
        total += (weights * np.minimum(np.maximum(-masses, 0).sum(-1), 1)).mean()
        # Choosing by the square roots visits rare arrivals too, and the weights make up for that.
        roots = np.sqrt(np.maximum(masses, 0))
        sums = roots.cumsum(-1)
        chosen = (sums > rng.uniform(size=(_PATHS, 1)) * sums[:, -1:]).argmax(-1)
        # Old weights fade, or a single path would soon carry them all.
        weights = weights**0.75 * roots[np.arange(_PATHS), chosen] * sums[:, -1]
        cell, mark = np.divmod(chosen, len(jumps))
        vectors = (vectors[:, None] @ flow[cell] @ jumps[mark])[:, 0]
        vectors /= vectors.sum(-1, keepdims=True)
    return total / _ARRIVALS
