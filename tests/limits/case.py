"""What a limit is, and the checks that its cases share.

A case is one function of the limited quantity. Just inside the limit it must return, having
checked its own answer. Just past it, the same code must raise the ValueError that is expected.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.experimental import checkify
from scipy import stats

from tests.goodness import FALSE_ALARM, law_p_value

# The caps of one side, in processor seconds. A refusal's time includes building its input,
# and for traced parameters compiling the whole draw.
SECONDS = 60
REFUSAL_SECONDS = 15
MEGABYTES = 1500


class Limit(NamedTuple):
    case: Callable[[Any], None]
    inside: Any
    past: Any
    refusal: str  # a pattern for the cause and the alternative
    x64: bool = False
    runs: bool = True  # False where the inside is too long by design, and is only shown accepted
    slow: bool = False  # a minute or so inside, so it is tried only when asked for
    seconds: float = SECONDS
    refusal_seconds: float = REFUSAL_SECONDS
    megabytes: float = MEGABYTES


LIMITS: dict[str, Limit] = {}


def limit(inside, past, refusal, variant=None, **options):
    """Register a case as `module.function`. A `variant` is its second argument, and is named."""

    def register(case):
        name = f"{case.__module__.rpartition('.')[2]}.{case.__name__}"
        name += "" if variant is None else f".{variant}"
        assert name not in LIMITS, name
        bound = case if variant is None else partial(_with_variant, case, variant)
        LIMITS[name] = Limit(bound, inside, past, refusal, **options)
        return case

    return register


def _with_variant(case, variant, value):
    case(value, variant)


def key():
    # Not a constant: JAX must not start before the process forks.
    return jax.random.key(0)


def traced(function, *arguments):
    """The result under `jit`. If that is all NaN, the error is "NaN: " and checkify's message."""
    error, result = jax.jit(checkify.checkify(function))(*arguments)
    if np.isnan(result).all():
        raise ValueError(f"NaN: {error.get()}")
    assert error.get() is None, f"numbers, though checkify says: {error.get()}"
    return result


def assert_close(found, wanted, rtol=1e-4):
    np.testing.assert_allclose(found, wanted, rtol=rtol, equal_nan=False)


def assert_law(samples, law):
    """Against a frozen scipy.stats law: Pearson's test, or Kolmogorov's for a few samples."""
    samples = np.asarray(samples, float).ravel()
    few = samples.size < 2000
    p = stats.kstest(samples, law.cdf).pvalue if few else law_p_value(samples, law)
    assert p > FALSE_ALARM, f"the samples have another law: p = {p:.2g}"
