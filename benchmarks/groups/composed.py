"""A composed system and a rare condition, beside the plain JAX that they replace."""

from functools import partial

import jax
import jax.numpy as jnp

import phjax
from benchmarks.timing import KEY, MANY, WALKS, drawing, race
from tests.cases import build


@jax.jit
def _median_of_three(key):
    a, b, c = jax.random.exponential(key, (2, 3, WALKS)).sum(0)
    return jnp.maximum(jnp.minimum(a, b), jnp.minimum(jnp.maximum(a, b), c))


def rows():
    part = phjax.HyperErlang([1], [2], [1])
    system = drawing(phjax.compose.order_statistic(2, part, part, part))
    peer, theirs = "`jax.random.exponential`", partial(jax.random.exponential, KEY, (MANY,))
    yield race("a 2-of-3 system prepared", system, MANY, peer, theirs, target=1)
    by_parts = partial(_median_of_three, KEY)
    yield race("a 2-of-3 system prepared", system, MANY, "its parts in plain JAX", by_parts, WALKS)
    law = build("cyclic3")
    rare = drawing(phjax.Truncated(law, law.isf(1e-100)))
    yield race("`cyclic3` beyond a tail of 1e-100, prepared", rare, MANY, peer, theirs, target=1)
