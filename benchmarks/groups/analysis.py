"""Densities and set-up."""

from functools import partial

import phjax
from benchmarks import peers
from benchmarks.timing import WALKS, drawing, race
from tests.cases import build


def rows():
    model = build("cyclic3")
    x = drawing(model, WALKS)()
    # Our call takes milliseconds, so its median needs many rounds, and each round a quick peer.
    few, peer = WALKS // 10, "`expm` at each point"
    ours, theirs = partial(model.logpdf, x), peers.expm_logpdf(model, x[:few])
    yield race("`cyclic3` `logpdf`", ours, WALKS, peer, theirs, few, target=10, rounds=15)
    ours, theirs = lambda: phjax.prepare(build("cyclic3")), partial(peers.scipy_sampler, model)
    yield race("`cyclic3` set-up (a second)", ours, 1e6, "SciPy's set-up", theirs, target=1)
