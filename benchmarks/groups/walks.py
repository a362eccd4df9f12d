"""The methods that walk the chain."""

from benchmarks import peers
from benchmarks.timing import MANY, WALKS, Row, drawing, race, timed
from tests.cases import build


def rows():
    model = build("cyclic3")
    theirs, peer = peers.numba_play(model, WALKS), "Play in Numba"
    for method in ("play", "count"):
        ours = drawing(model, WALKS, method=method)
        yield race(f"`cyclic3` by `{method}`", ours, WALKS, peer, theirs, target=0.7)
    ours, theirs = drawing(model, WALKS, method="play"), peers.plain_jax_play(model, WALKS // 20)
    yield race("`cyclic3` by `play`", ours, WALKS, "`vmap` of a loop", theirs, WALKS // 20, 10, 3)
    if took := peers.actuar_seconds(model, WALKS):
        rates = MANY / timed(drawing(model)) / 1e6, WALKS / took / 1e6
        yield Row("`cyclic3` prepared", "R's actuar", *rates, rates[0] / rates[1], None)
