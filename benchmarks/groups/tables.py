"""A prepared law beside SciPy's table."""

from functools import partial

import jax

from benchmarks import peers
from benchmarks.timing import MANY, cores, drawing, race
from tests.cases import build

PEER = "SciPy `NumericalInversePolynomial`"


def rows():
    single, double = (2.5, 1.3) if cores() == 1 else (3.5, 2)
    for name in ("cyclic3", "me3", "dense50", "hyper_erlang"):
        theirs = partial(peers.scipy_sampler(build(name)).rvs, MANY)
        yield race(f"`{name}` prepared", drawing(build(name)), MANY, PEER, theirs, target=single)
        with jax.enable_x64(True):
            ours = drawing(build(name))
            yield race(f"`{name}` prepared, float64", ours, MANY, PEER, theirs, target=double)
