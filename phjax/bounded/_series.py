"""Sums of fixed length that stand for integrals."""

import jax
import jax.numpy as jnp
import numpy as np

from phjax._arrays import Array, Scalar, namespace


def series_terms(a: Array, y: Scalar, count: int = 112) -> Array:
    """The first terms y**n / ((a + 1) ... (a + n)) of S, for one a and one y.

    The lower incomplete gamma function is y**a exp(-y) S / a. The default count serves y up to 25
    at any a, and y up to a + 1 at a up to 101.
    """
    xp = namespace(a, y)
    ratios = xp.append(xp.ones_like(a), y / (a + xp.arange(1, count, dtype=a.dtype)))
    return np.cumprod(ratios) if xp is np else _running_product(ratios)


@jax.custom_jvp
def _running_product(factors: jax.Array) -> jax.Array:
    """Of positive factors. JAX's own derivative is a tree of operations, and slow to compile."""
    return jnp.cumprod(factors)


_running_product.defjvps(lambda change, product, factors: product * jnp.cumsum(change / factors))
