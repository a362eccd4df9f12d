"""The Erlang tail that makes a chain's initial vector non-negative (Mocanu and Commault).

With P = I + G / rate, a tail of k phases leaves alpha P**k on the chain, and its j-th phase from
the end gets alpha P**j g / rate. These approach the state and the density at time j / rate, which
are positive in the end if the rate is high enough.
"""

import numpy as np

from phjax.transform._blocks import BlockForm, in_series

_RATE_STEP = 2**0.5
_RATES_TRIED = 40
_REFINEMENTS = 4
_CUTS_TRIED = 4


def with_tail(form: BlockForm, max_size: int) -> BlockForm | None:
    """The same law with a non-negative vector in at most `max_size` phases, if one is found."""
    best = None
    for cut in _cuts(form):
        trial = _tail_after(form, cut, max_size - len(form.alpha))
        if trial is not None:
            best, max_size = trial, len(trial.alpha) - 1
    return best


def _cuts(form: BlockForm) -> list[int]:
    """How many blocks may precede the tail.

    The tail is at least as fast as the blocks before it, and its length grows with its rate. In a
    stiff chain it must therefore go in front of the fast blocks.
    """
    count = len(form.orders)
    least = int(np.searchsorted(form.firsts(), np.flatnonzero(form.alpha < 0)[-1], "right"))
    fastest = np.maximum.accumulate(form.rates)
    gaps = [cut for cut in range(least, count) if fastest[cut] > 2 * fastest[cut - 1]]
    return [*gaps[: _CUTS_TRIED - 1], count]


def _tail_after(form: BlockForm, cut: int, max_length: int) -> BlockForm | None:
    size = form.orders[:cut].sum()
    head = in_series(form.alpha[:size], form.rates[:cut], form.orders[:cut], form.feedback[:cut])
    too_slow = rate = head.rates.max()
    for _ in range(_RATES_TRIED):
        alpha, is_too_slow = _push(head, rate, max_length)
        if not is_too_slow:
            break
        too_slow, rate = rate, rate * _RATE_STEP
    enough = rate
    for _ in range(_REFINEMENTS if too_slow < rate else 0):
        middle = np.sqrt(too_slow) * np.sqrt(enough)
        trial, is_too_slow = _push(head, middle, max_length)
        too_slow, enough = (middle, enough) if is_too_slow else (too_slow, middle)
        if trial is not None:
            alpha, rate, max_length = trial, middle, len(trial) - size
    if alpha is None:
        return None
    return in_series(
        np.concatenate([alpha, form.alpha[size:]]),
        np.insert(form.rates, cut, rate),
        np.insert(form.orders, cut, len(alpha) - size),
        np.insert(form.feedback, cut, 0),
    ).compact()


def _push(head: BlockForm, rate: float, max_length: int) -> tuple[np.ndarray | None, bool]:
    """The vector over chain and shortest tail, or None; and whether the rate was too low."""
    step = np.eye(len(head.alpha)) + head.generator() / rate
    leaving = head.exits()[-1] / rate
    alpha, tail = head.alpha, []
    for _ in range(max_length):
        if alpha[-1] < 0:
            return None, True
        tail.append(alpha[-1] * leaving)
        alpha = alpha @ step
        if alpha.min() >= 0:
            return np.concatenate([alpha, tail[::-1]]), False
    return None, False
