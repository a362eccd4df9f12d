"""Where an arrival falls within one step of a ladder: the root of a polynomial."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from phjax._arrays import batch_max, repeat_while
from phjax.linalg._roots import MOST_STEPS
from phjax.methods.arrivals._vector import estrin

_FREE_STEPS = 16


def fraction_of_step(series: jax.Array, whole_step: jax.Array, rest: jax.Array) -> jax.Array:
    """The f in [0, 1] at which f * polynomial(f), which is `whole_step` at 1, equals `rest`."""
    # Right to first order at zero, and exact at one.
    f = guess = rest / (rest + (1 - rest / whole_step) * abs(series[0]))
    for _ in range(1 if rest.dtype == np.float32 else 2):
        f, close = _cubic_step(series, rest, f)

    def search() -> jax.Array:
        start = jnp.where(abs(f - guess) < guess / 2, f, guess)
        start = jnp.where(rest < whole_step, jnp.minimum(start, 1), -1)
        start = jnp.where(close, -f, jnp.where(rest > 0, start, 0 * rest))
        return _bracketed_steps(series, rest, start)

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


def _bracketed_steps(series: jax.Array, rest: jax.Array, f: jax.Array) -> jax.Array:
    """Newton's steps in log f, kept safe by bisection, from an `f` whose sign marks convergence.

    `increasing_root` would take a logarithm and an exponential a step. Here both are replaced by
    Pade approximants. A NaN has converged.
    """
    info = np.finfo(rest.dtype)

    def refine(state: Any) -> Any:
        count, (f, low, high) = state
        mean, slope = series[-1], jnp.zeros_like(f)
        for k in range(len(series) - 2, -1, -1):
            mean, slope = mean * f + series[k], slope * f + mean
        ratio = f * mean / rest
        low, high = jnp.where(ratio < 1, f, low), jnp.where(ratio < 1, high, f)
        change, scale = (ratio - 1) * mean, (ratio + 1) * (mean + f * slope)
        newton = f * ((scale - change) / (scale + change))
        tolerance = float(info.eps) ** 0.5 / 8
        close = (abs(ratio - 1) < tolerance) & (2 * abs(change) < tolerance * scale)
        settled = (abs(ratio - 1) <= info.eps) | (high <= low * (1 + 4 * info.eps))
        trusted = (newton > low) & (newton < high) & (ratio > 1 / 8) & (ratio < 8)
        trusted &= (count < _FREE_STEPS) | (count % 2 == 0)
        moved = jnp.where(trusted, newton, jnp.sqrt(low) * jnp.sqrt(high))
        moved = jnp.where(close, -newton, jnp.where(settled, -f, moved))
        return count + 1, (jnp.where(f > 0, moved, f), low, high)

    ones = jnp.ones_like(rest)
    _, (f, _, _) = repeat_while(
        lambda state: (state[0] < MOST_STEPS) & (state[1][0] > 0),
        refine,
        (jnp.int32(0), (f, ones * info.tiny, ones)),
    )
    return jnp.where(f > 0, np.nan, abs(f))
