"""What an Erlang branch makes of times that are known only to lie in a span."""

import numpy as np
from scipy import special

from phjax.fit._observations import Spans
from phjax.fit._types import Floats, Indices, sums_by

# Below this ratio of width to lower end, a span is the density at its middle times its width.
NARROW = 1e-5


def grouped(spans: Spans, width: float, most: int) -> Spans:
    """Spans whose logarithms agree within `width` as their mean, or coarser to leave `most`."""
    signs, finite = np.sign(spans.weights), spans.width < np.inf
    lengths = np.where(finite, spans.width, 0)
    logs = np.log(np.maximum([spans.lower, lengths], 1e-300))
    while True:
        # A span's chance depends less on its width than on its place.
        cells = np.rint(logs / [[width], [2 * width]]).astype(np.int64)
        keys = ((cells[0] << 30) + cells[1]) * 4 + 2 * finite + (signs > 0)
        _, firsts, index = np.unique(keys, return_index=True, return_inverse=True)
        if len(firsts) <= most:
            break
        width *= 1.3
    weights = sums_by(index, spans.weights)
    lower, length = (sums_by(index, spans.weights * x) / weights for x in (spans.lower, lengths))
    return Spans(lower, np.where(finite[firsts], length, np.inf), weights)


def _survival(orders: Floats, y: Floats) -> tuple[Floats, Floats]:
    """Of the Erlang law of rate 1: log P(Y > y), and E[Y | Y > y] - order."""
    log_edge = orders * np.log(y + 1e-300) - y - special.gammaln(orders)  # of y times the density
    tail = special.gammaincc(orders, y)
    log_tail = np.log(tail + 1e-300)
    if (lost := tail < 1e-280).any():
        log_tail[lost] = log_edge[lost] - np.log((y - orders + 1)[lost])
    return log_tail, np.exp(np.minimum(log_edge - log_tail, np.log(y + 1)))


def within(orders: Indices, log_rates: Floats, spans: Spans) -> tuple[Floats, Floats]:
    """The log-probability of each span, on a new last axis, and the mean time given the span."""
    k, rates = orders[..., None].astype(float), np.exp(log_rates)[..., None]
    logs, excess = _survival(k, rates * spans.lower)
    upper = spans.lower + spans.width
    if (finite := upper < np.inf).any():
        beyond, later = _survival(k, rates * upper[finite])
        ratio = np.minimum(beyond - logs[..., finite], -1e-100)
        inside = -np.expm1(ratio)
        logs[..., finite] += np.log(inside)
        excess[..., finite] = (excess[..., finite] - np.exp(ratio) * later) / inside
    return logs, np.clip((k + excess) / rates, spans.lower + 1e-200, upper)
