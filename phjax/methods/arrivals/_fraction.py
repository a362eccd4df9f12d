"""Where an arrival falls within one step of a ladder: the root of a polynomial."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from phjax._arrays import batch_max
from phjax.linalg._invert import fraction_of_step
from phjax.methods.arrivals._vector import estrin


def quick_fraction(series: jax.Array, whole_step: jax.Array, rest: jax.Array) -> jax.Array:
    """The f in [0, 1] at which f * polynomial(f), which is `whole_step` at 1, equals `rest`.

    A path waits for each arrival, so the root finder runs only where cubic steps do not do.
    """
    # Right to first order at zero, and exact at one.
    f = guess = rest / (rest + (1 - rest / whole_step) * abs(series[0]))
    for _ in range(1 if rest.dtype == np.float32 else 2):
        f, close = _cubic_step(series, rest, f)

    def search() -> jax.Array:
        start = jnp.where(abs(f - guess) < guess / 2, f, guess)
        return jnp.where(close, f, fraction_of_step(series, rest, start) + 0 * rest)

    return lax.cond(batch_max(~close), search, lambda: f)


def _cubic_step(series: jax.Array, rest: jax.Array, f: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Chebyshev's step, which triples the digits, and whether it leaves only rounding."""
    terms = list(enumerate(series, 1))
    slope = estrin([k * term for k, term in terms], f)
    bend = estrin([k * (k - 1) // 2 * term for k, term in terms[1:]], f)
    excess = f * estrin(series, f) - rest
    newton = excess / slope
    correction = newton * (bend / slope)
    moved = f - newton * (1 + correction)
    # What the step leaves is of the third order in these three ratios.
    tolerance = float(np.finfo(f.dtype).eps) ** (1 / 3) / 2
    close = (abs(excess) < tolerance * rest) & (abs(excess) < tolerance * f * slope)
    return moved, close & (abs(correction) < tolerance) & (f > 0) & (f <= 1)
