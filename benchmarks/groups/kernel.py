"""The table's kernel beside the least that a draw can cost, and in awkward shapes."""

from functools import partial

import jax
import numpy as np

from benchmarks.timing import KEY, MANY, drawing, race
from phjax._streams import index_words, open_stream
from tests.cases import build

SHAPES = {"(10**7 + 1,)": (10**7 + 1,), "(10**6, 10)": (10**6, 10), "(999, 10001)": (999, 10001)}


@jax.jit
def bits_as_floats(key, start):
    return open_stream(key, start).lanes(MANY).bits(0).to_float(np.float32)


def rows():
    model, work = build("cyclic3"), "`cyclic3` prepared"
    ours, theirs = drawing(model), partial(np.random.default_rng(0).standard_exponential, MANY)
    yield race(work, ours, MANY, "NumPy's exponential", theirs, target=1)
    theirs = partial(bits_as_floats, KEY, index_words(0))
    yield race(work, ours, MANY, "the random bits alone", theirs, target=0.65)
    for label, shape in SHAPES.items():
        shaped = drawing(model, shape)
        yield race(f"shape `{label}`", shaped, np.prod(shape), "shape `(10**7,)`", ours, MANY, 0.85)
