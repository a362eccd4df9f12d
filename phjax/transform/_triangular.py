"""Cumani's CF-1 form of a chain without cycles, by sums of non-negative terms only.

Everything rests on one identity: for a <= b, Exp(a) is Exp(b) with probability a / b, and
Exp(a) + Exp(b) otherwise. No eigenvalue is computed and no rate gap is divided by, so every entry
of the result is accurate, however close, stiff or rare.
"""

import graphlib

import numpy as np
from scipy.linalg import lapack

from phjax.transform._blocks import BlockForm, in_series


def exit_first_order(A: np.ndarray) -> list[int] | None:
    """The phases, each after all that it can jump to; None if there is a cycle."""
    targets = {i: [int(j) for j in np.flatnonzero(row) if j != i] for i, row in enumerate(A)}
    try:
        return list(graphlib.TopologicalSorter(targets).static_order())
    except graphlib.CycleError:
        return None


def sorted_chain(
    alpha: np.ndarray, A: np.ndarray, exits: np.ndarray, order: list[int]
) -> BlockForm:
    """The chain of rising rates, built up one phase at a time.

    Each row of `laws` is the time to absorption from one phase, as entry probabilities over the
    chain so far; its last column is absorption itself. Row 0 gathers the answer.
    """
    jumps = A - np.diag(np.diag(A))
    waiting = np.count_nonzero(jumps, axis=0)
    rates, laws, held = np.zeros(0), np.zeros((1, 1)), np.zeros(0, int)
    for phase in order:
        rate = -A[phase, phase]
        onward = jumps[phase, held] @ laws[1:]
        onward[-1] += exits[phase]
        waiting -= jumps[phase] != 0
        needed = waiting[held] > 0
        laws, held = laws[np.append(True, needed)], held[needed]
        place = int(np.searchsorted(rates, rate))
        law = _preceded(onward / onward.sum(), rates, rate, place)
        laws = np.vstack([_widened(laws, rates, rate, place), law])
        laws[0] += alpha[phase] * law
        rates, held = np.insert(rates, place, rate), np.append(held, phase)
    return in_series(laws[0, :-1], rates).compact()


def _widened(laws: np.ndarray, rates: np.ndarray, rate: float, place: int) -> np.ndarray:
    """The same laws over the chain with `rate` inserted at `place`."""
    slower = rates[:place]
    result = np.insert(laws, place, 0.0, axis=1)
    result[:, :place] *= (rate - slower) / rate
    result[:, 1 : place + 1] += laws[:, :place] * (slower / rate)
    return result


def _preceded(law: np.ndarray, rates: np.ndarray, rate: float, place: int) -> np.ndarray:
    """Exp(rate) followed by `law`, over the chain with `rate` inserted at `place`."""
    faster = rates[place:]
    # Mass that would skip a faster phase moves up the chain: a bidiagonal back substitution.
    bands = np.array([np.append(0, (rate - faster) / faster), np.ones(len(faster) + 1)])
    carried = lapack.dtbtrs(bands, law[place:, None])[0][:, 0]
    return np.concatenate([law[:place], carried * np.append(1, rate / faster), [0]])
