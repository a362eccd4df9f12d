"""The series of the lower incomplete gamma function: g(a, y) = y**a exp(-y) S(a, y) / a."""

from phjax.arrays import Array, namespace


def series_terms(a: Array, y: Array, count: int = 112) -> Array:
    """The first terms y**n / ((a + 1) ... (a + n)) of S, for one a and one y.

    The default count serves y up to 25 at any a, and y up to a + 1 at a up to 101.
    """
    xp = namespace(a, y)
    ratios = y / (a + xp.arange(1, count, dtype=a.dtype))
    return xp.cumprod(xp.append(xp.ones_like(a), ratios))
