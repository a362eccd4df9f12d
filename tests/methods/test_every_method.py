"""What holds for every named method: its stream is pinned, and it lowers for accelerators."""

import json
from pathlib import Path

import jax
import numpy as np
import pytest

import phjax
from phjax.methods import METHODS
from tests.cases import build

KEY = jax.random.key(2026)
MODELS = {
    "play": build("cyclic3"),
    "count": build("cyclic3"),
    "simple_count": phjax.HyperErlang([0.4, 0.3, 0.2], [1, 3, 20], [4, 2, 1]),
    "simple_play": phjax.Acyclic([0.5, 0.2, 0.3], [1, 2, 5]),
    "monocyclic": phjax.Monocyclic([0.5, 0.1, 0.3, 0.1], [3, 1], [2, 4], [0.7, 0]),
    "branches": phjax.GeneralizedCox([0.5, 0.1, 0.4], [[1, 2], [], [3]]),
    "hyper_fe": build("me3"),
    "hypo_fe": build("me3"),
    "inversion": build("cyclic3"),
    "table": build("cyclic3"),
}
# Released streams: a change of these values breaks the programs of users.
GOLDEN = json.loads(Path(__file__).with_name("golden.json").read_text())


@pytest.mark.parametrize("method", METHODS)
def test_the_stream_is_pinned_and_continues_across_2_to_the_32(method, dtype):
    def draw(start):
        return np.asarray(phjax.sample(KEY, MODELS[method], 8, method=method, start=start))

    tolerance = 2e-5 if dtype == np.float32 else 1e-9
    for start, values in GOLDEN[method].items():
        np.testing.assert_allclose(draw(int(start)), values, rtol=tolerance)
    np.testing.assert_array_equal(draw(2**32 - 4)[4:], draw(2**32)[:4])
    assert not np.allclose(draw(2**32), draw(0))


@pytest.mark.mostly_thorough("play", "table")
@pytest.mark.parametrize("method", METHODS)
def test_a_sample_does_not_depend_on_the_shape(method):
    sampler = phjax.prepare(MODELS[method], method)
    many = np.ravel(sampler.sample(KEY, (3, 7001)))
    for start in (0, 4090, 8190, 20_995):
        np.testing.assert_allclose(sampler.sample(KEY, 8, start=start), many[start:][:8], rtol=1e-6)


@pytest.mark.thorough
@pytest.mark.parametrize("method", METHODS)
def test_the_kernel_and_its_gradient_lower_for_accelerators(method):
    model = MODELS[method]
    if not METHODS[method].takes:
        function, argument = lambda key: phjax.prepare(model, method).sample(key, 20_000), KEY
    else:
        function = jax.value_and_grad(lambda m: phjax.sample(KEY, m, 20_000, method=method).mean())
        argument = model
    text = jax.export.export(jax.jit(function), platforms=["cuda", "tpu"])(argument).mlir_module()
    assert "callback" not in text
    assert "xf64" not in text
