"""A recurrence along a row of phases."""

from phjax._arrays import Array, namespace


def shifted(array: Array, distance: int) -> Array:
    """Entry i + `distance` of the last axis at position i, and zeros at the end."""
    xp = namespace(array)
    return xp.concatenate([array[..., distance:], xp.zeros_like(array[..., :distance])], -1)


def backwards(terms: Array, factors: Array) -> Array:
    """Solve v[i] = terms[i] + factors[i] v[i + 1] by doubling, which subtracts nothing."""
    for level in range((terms.shape[-1] - 1).bit_length()):
        terms = terms + factors * shifted(terms, 2**level)
        factors = factors * shifted(factors, 2**level)
    return terms
