"""Arrival processes."""

from functools import partial

import phjax
from benchmarks import peers
from benchmarks.timing import KEY, MANY, WALKS, drawing, race
from tests.cases import build


def rows():
    mmpp2, rap3, me3 = build("mmpp2"), build("rap3"), build("me3")
    ours, theirs = partial(phjax.arrivals, KEY, mmpp2, MANY), peers.numba_map(mmpp2, MANY)
    yield race("`mmpp2`, one path", ours, MANY, "a Numba loop", theirs, target=0.7)
    one, theirs = partial(phjax.arrivals, KEY, rap3, WALKS), peers.line("RAP", rap3.matrices, 2000)
    yield race("`rap3`, one path", one, WALKS, "LINE", theirs, 2000, 400)
    ours = partial(phjax.arrivals, KEY, rap3, 2000, shape=4096)
    yield race("`rap3`, 4096 paths", ours, 2000 * 4096, "one path", one, WALKS, 3)
    theirs = peers.line("ME", (me3.alpha, me3.A), 20_000)
    yield race("`me3` prepared", drawing(me3), MANY, "LINE", theirs, 20_000, rounds=3)
