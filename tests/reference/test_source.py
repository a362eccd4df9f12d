import subprocess
import sys

import numpy as np
import pytest

from phjax import reference
from phjax.reference import CountingSource


def test_the_package_imports_neither_jax_nor_the_rest_of_phjax():
    script = "import sys, phjax.reference; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    related = [name for name in loaded if name.startswith(("jax", "phjax."))]
    assert related
    assert all(name.startswith("phjax.reference") for name in related)


def test_every_kind_of_source_gives_the_same_draw():
    values = np.random.default_rng(0).random(4)
    rng = np.random.default_rng
    for source in (rng(0), rng(0).random, values, list(values), iter(values)):
        x = reference.simple_count(source, [1], [3], [2])
        assert x == pytest.approx(-np.log(values[1:].prod()) / 2, rel=1e-14)


def test_totals_add_up_over_calls():
    source = CountingSource([0.5] * 8)
    for _ in range(2):
        reference.simple_count(source, [1], [3], [2])
    assert repr(source) == "<CountingSource uniforms=8, logs=2, exps=0, steps=6, tries=0>"


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (7, "default_rng"),
        ([0.5], "ran out after 1"),
        ([1.5], "gave 1.5"),
        ([np.nan], "gave nan"),
        ([0.5, 0.0], "infinite"),
    ],
)
def test_bad_sources_are_refused(source, message):
    with pytest.raises(ValueError, match=message):
        reference.simple_play(source, [1], [1])
