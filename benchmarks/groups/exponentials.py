"""Every law of the tests beside `jax.random`."""

from functools import partial

import jax

import phjax
from benchmarks.timing import KEY, MANY, WALKS, drawing, race
from tests.cases import DISTRIBUTIONS, build


def rows():
    theirs, peer = partial(jax.random.exponential, KEY, (MANY,)), "`jax.random.exponential`"
    rows = {
        name: race(f"`{name}` prepared", drawing(build(name)), MANY, peer, theirs, target=1)
        for name in DISTRIBUTIONS
    }
    yield rows["cyclic3"]
    slowest = min(rows.values(), key=lambda row: row.ratio)
    yield slowest._replace(work=f"{slowest.work} (slowest of {len(rows)} laws)")
    ours = drawing(phjax.bounded.Gamma(0, 10, 3))
    theirs = partial(jax.random.gamma, KEY, 7.5, (WALKS,))
    yield race("`bounded.Gamma` prepared", ours, MANY, "`jax.random.gamma`", theirs, WALKS, 10)
