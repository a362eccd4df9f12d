"""The reward earned until absorption is phase-type again.

Kulkarni, A New Class of Multivariate Phase Type Distributions.
"""

from collections.abc import Iterator

import numpy as np

from phjax._arrays import Array, Vector, is_traced, matmul, namespace, stop_gradient
from phjax.linalg._inverse import occupancy
from phjax.linalg._ladder import generator
from phjax.models._matrix import MarkovianLaw
from phjax.models._phase_type import DenseMarkovianLaw
from phjax.models._rules import Rule, finite


def reward_rules(name: str, rates: Array) -> Iterator[Rule]:
    yield from finite(name, rates)
    yield Rule(rates >= 0, rates, name + "{at} is {value}; a reward cannot be negative")


def rewarded(law: MarkovianLaw, rates: Vector, keep_size: bool = False) -> DenseMarkovianLaw:
    """The law of the sum over the phases of `rates` times the time spent there.

    The chain is watched only in the phases that earn, and its clock runs at their rates. The other
    phases are dropped. With traced rates, or `keep_size` for the laws of a batch, they stay and are
    never entered. A rate that is exactly zero is held there: its gradient is zero.
    """
    xp = namespace(law, rates)
    alpha, atom, A, exits = law.chain()
    earns = (xp.asarray(rates) if is_traced(rates) else np.asarray(rates)) > 0
    moves = xp.where(xp.eye(len(A), dtype=bool), 0, A)

    # A chain that stops in the first phase that earns, and stays there for one unit of time,
    # has the chances of reaching each of them first as its mean times.
    stops = xp.where(earns, 1, exits)
    times = occupancy(generator(xp.where(earns[:, None], 0, moves), stops), stops)
    reached, missed = xp.where(earns, times, 0), matmul(times, xp.where(earns, 0, exits))

    speeds = 1 / xp.where(earns, rates, 1)
    moves, exits = (
        xp.where(earns[:, None], matmul(moves, reached) * speeds[:, None], 0),
        xp.where(earns, (exits + matmul(moves, missed)) * speeds, 0),
    )
    # Phases that are never entered must not make the law stiffer.
    fastest = stop_gradient(-generator(moves, exits).diagonal().min())
    exits = xp.where(earns, exits, xp.where(earns.any(), fastest, 1))
    atom, alpha = atom + matmul(alpha, missed), matmul(alpha, reached)
    if not (keep_size or is_traced(earns)):
        kept = np.flatnonzero(earns) if earns.any() else np.arange(1)
        alpha, moves, exits = alpha[kept], moves[kept][:, kept], exits[kept]
    return DenseMarkovianLaw(atom, alpha, generator(moves, exits), exits)
