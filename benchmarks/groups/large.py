"""A table's speed does not depend on the size of its law."""

from functools import partial

import numpy as np

import phjax
from benchmarks.timing import MANY, drawing, race, seconds
from tests.cases import build


def rows():
    rng = np.random.default_rng(0)
    moves = rng.random((500, 500)) * (1 - np.eye(500))
    model = phjax.PhaseType(np.full(500, 1 / 500), moves - np.diag(moves.sum(1) + rng.random(500)))
    work = f"500 dense phases, prepared in {seconds(partial(phjax.prepare, model)):.1f} s"
    yield race(work, drawing(model), MANY, "`cyclic3` prepared", drawing(build("cyclic3")))
