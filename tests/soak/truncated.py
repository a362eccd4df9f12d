"""A random law, cut anywhere down to a tail of 1e-100, against the sf of the whole law."""

from functools import partial

import jax
import numpy as np

import phjax
from phjax.plot._law import HostLaw
from tests.goodness import binned_p_value
from tests.soak.checks import COUNT, LEVELS, _attempts
from tests.soak.models import random_law


def check_truncated(seed):
    rng, law = np.random.default_rng([seed, 2]), random_law(seed)
    whole = HostLaw(law)
    tail = whole.sf([0.0])[0] * rng.choice([0.9, 0.01, 1e-20, 1e-100])
    share = rng.choice([0.1, 0.9, 1])
    low, *x = whole.isf(tail * (1 - share * np.append(0, LEVELS)))
    high = whole.isf([tail * (1 - share)])[0] if share < 1 else np.inf
    # Cuts that are float32 numbers are not moved across by the rounding of a draw.
    x = np.unique(np.float32(x))
    x = (x + np.nextafter(x, np.inf).astype(float)) / 2
    cdf = (1 - whole.sf(x) / tail) / share
    cut, keys = phjax.Truncated(law, low, high), jax.random.split(jax.random.key(seed))
    draws = {
        "sample": partial(phjax.sample, keys[0], cut, COUNT),
        "prepare": lambda: phjax.prepare(cut).sample(keys[1], COUNT),
    }
    spacing = np.spacing(np.float32(x[-1]))
    if x[-1] - low < 1e4 * spacing and not jax.config.jax_enable_x64:
        draws = {name: partial(_in_float64, draw, spacing) for name, draw in draws.items()}
    return _attempts(draws, lambda drawn: binned_p_value(drawn, x, cdf))


def _in_float64(draw, spacing):
    """For a window of so few floats that a bin would show one rounding. Each draw is compared."""
    coarse = np.asarray(draw(), float)
    with jax.enable_x64(True):
        fine = np.asarray(draw())
    np.testing.assert_allclose(coarse, fine, rtol=0, atol=2 * spacing)
    return fine
