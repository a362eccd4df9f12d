"""The elementary variates of Reinecke et al., section III."""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Sequence

from phjax.reference._checks import MAX_STEPS
from phjax.reference._source import CountingSource, ln


def discrete(source: CountingSource, partial_sums: Sequence[float]) -> int:
    """The first index whose partial sum, as a share of the last, exceeds one uniform."""
    total = partial_sums[-1]
    # The second term keeps a uniform of 1 away from trailing entries of no weight.
    return min(bisect_right(partial_sums, source() * total), bisect_left(partial_sums, total))


def erlang(source: CountingSource, order: int, rate: float) -> float:
    """The time in `order` phases of one rate: one logarithm of a product of uniforms."""
    if order > MAX_STEPS:
        raise ValueError(
            f"a draw needs {order} phases and the limit is {MAX_STEPS:.0e}; use phjax.sample"
        )
    source.steps += order
    # The product is mantissa * 2**exponent, so that it cannot underflow.
    mantissa, exponent = 1.0, 0
    for _ in range(order):
        mantissa, shift = math.frexp(mantissa * source())
        exponent += shift
    return abs(ln(source, mantissa) + exponent * math.log(2)) / rate


def sojourn(source: CountingSource, rate: float) -> float:
    """The exponential time in one phase."""
    source.steps += 1
    return abs(ln(source, source())) / rate


def geometric(source: CountingSource, log_z: float) -> int:
    """The number of feedback loops, from 0."""
    return math.floor(ln(source, source()) / log_z)
