"""Kingman's coalescent, with a phase for each count of lineages by their number of descendants."""

from functools import cache
from itertools import combinations_with_replacement

import numpy as np


@cache
def block_counting(lineages):
    """alpha, A, and as rewards the lineages with 1, 2, ... descendants."""
    states = [(lineages,) + (0,) * (lineages - 1)]
    index, rates = {states[0]: 0}, {}
    for state in states:
        for i, j in combinations_with_replacement(np.flatnonzero(state), 2):
            pairs = state[i] * (state[i] - 1) // 2 if i == j else state[i] * state[j]
            if pairs and sum(state) > 2:
                merged = np.array(state)
                np.add.at(merged, [i, j, i + j + 1], [-1, -1, 1])
                if index.setdefault(tuple(merged), len(states)) == len(states):
                    states.append(tuple(merged))
                rates[index[state], index[tuple(merged)]] = pairs
    counts = np.array(states)[:, :-1]
    A = np.diag(-counts.sum(1) * (counts.sum(1) - 1) / 2)
    A[*np.array(list(rates)).T] = list(rates.values())
    return np.eye(1, len(states))[0], A, counts
