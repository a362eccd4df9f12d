"""The exact samplers beside a compiled walk."""

from functools import partial

import phjax
from benchmarks import peers
from benchmarks.timing import KEY, MANY, WALKS, drawing, race
from tests.cases import build


def rows():
    model, walks = build("cyclic3"), WALKS // 4
    theirs, peer = peers.numba_play(model, walks), "Play in Numba"
    yield race("`cyclic3` exact", drawing(model, exact=True), MANY, peer, theirs, walks, 12)
    ours = partial(phjax.sample, KEY, model, MANY)
    yield race("`cyclic3` by `sample`", ours, MANY, peer, theirs, walks, 8)
