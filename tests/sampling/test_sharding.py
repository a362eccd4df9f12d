"""`out_sharding` on eight simulated devices.

The number of devices is fixed when JAX starts, so the checks run in one subprocess: this file.
"""

import json
import os
import re
import subprocess
import sys
import traceback
from functools import cache, partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import phjax
from phjax.methods import EVERY_METHOD
from tests.cases import build

COLLECTIVE = re.compile("all-reduce|all-gather|all-to-all|reduce-scatter|collective-|callback")
SHAPE = (8, 24)
# The low word of the index overflows in the middle of the array.
START = 2**32 - 100
MODELS = {
    "simple_count": lambda: build("hyper_erlang"),
    "simple_play": lambda: phjax.Acyclic([0.5, 0.3, 0.2], [1, 2, 3]),
    "monocyclic": lambda: phjax.Monocyclic([0.6, 0.3, 0.1], [1, 2], [1, 3], [0, 0.4]),
    "branches": lambda: phjax.Coxian([0.1, 0.5], [1, 3]),
    "hyper_fe": lambda: build("me3"),
    "hypo_fe": lambda: build("me3"),
    "bisection": lambda: phjax.DiscretePhaseType([0.9, 0], [[0.5, 0.5], [0.5, 0]]),
    "alias": lambda: phjax.DiscretePhaseType([0.9, 0], [[0.5, 0.5], [0.5, 0]]),
    "reward_play": lambda: phjax.MultivariatePhaseType([1, 0], [[-2, 1], [1, -1]], np.eye(2)),
}


def key():
    return jax.random.key(5)


def mesh(kind="Auto"):
    return jax.make_mesh((4, 2), ("a", "b"), axis_types=(getattr(AxisType, kind),) * 2)


def law():
    return phjax.HyperExponential([0.25, 0.75], [0.5, 2.0])


@cache
def whole():
    return np.asarray(phjax.sample(key(), law(), SHAPE, start=START))


def assert_spread(samples, sharding, expected):
    assert samples.sharding.is_equivalent_to(sharding, samples.ndim), samples.sharding
    for shard in samples.addressable_shards:
        np.testing.assert_allclose(shard.data, expected[shard.index], rtol=1e-5)


def run_alone(function, *arguments):
    """The result of a program in which no device talks to another."""
    program = jax.jit(function).lower(*arguments).compile()
    assert not COLLECTIVE.findall(program.as_text())
    return program(*arguments)


def check_method(method, shape=SHAPE):
    sampler = phjax.prepare(MODELS.get(method, partial(build, "cyclic3"))(), method)
    sharding = NamedSharding(mesh(), P("a", "b"))
    draw = partial(phjax.Sampler.sample, shape=shape, start=START)
    samples = run_alone(partial(draw, out_sharding=sharding), sampler, key())
    assert_spread(samples, sharding, np.asarray(draw(sampler, key())))


def check_layout(kind, spec):
    sharding = NamedSharding(mesh(kind), spec)
    samples = phjax.sample(key(), law(), SHAPE, start=START, out_sharding=sharding)
    assert_spread(samples, sharding, whole())


def check_partition_spec(kind):
    expected, devices, model = whole(), mesh(kind), law()
    draw = partial(phjax.sample, shape=SHAPE, start=START, out_sharding=P("a", "b"))
    with jax.set_mesh(devices):
        for samples in (draw(key(), model), run_alone(draw, key(), model)):
            assert_spread(samples, NamedSharding(devices, P("a", "b")), expected)


def check_kept_set_up(method):
    """A model keeps its set-up, which must not tie it to the mesh of its first use."""
    model = law()
    expected = np.asarray(phjax.sample(key(), law(), SHAPE, method=method))
    with jax.set_mesh(mesh()):
        phjax.sample(key(), model, SHAPE, method=method)
    pair = NamedSharding(jax.sharding.Mesh(jax.devices()[:2], ("c",)), P("c"))
    assert_spread(
        phjax.sample(key(), model, SHAPE, method=method, out_sharding=pair), pair, expected
    )


def check_traced_start():
    sharding, sampler = NamedSharding(mesh(), P(("a", "b"))), phjax.prepare(law(), None)
    samples = run_alone(lambda i: sampler.sample(key(), SHAPE, start=i, out_sharding=sharding), 7)
    assert_spread(samples, sharding, np.asarray(sampler.sample(key(), SHAPE, start=7)))


def check_functions_of_sharded_points():
    sharding = NamedSharding(mesh("Explicit"), P("a"))
    x = phjax.sample(key(), law(), 100_000, out_sharding=sharding)
    assert_spread(law().logpdf(x), sharding, np.asarray(law().logpdf(np.asarray(x))))


def check_batch(kind, spec):
    rates = np.linspace(1, 2, SHAPE[1])[:, None]
    laws, sharding = phjax.HyperExponential.batch([1.0], rates), NamedSharding(mesh(kind), spec)
    draw = partial(phjax.sample, key(), shape=SHAPE[0], start=START)
    samples = draw(laws, out_sharding=sharding)
    assert_spread(samples, sharding, np.asarray(draw(laws)))
    with jax.set_mesh(sharding.mesh):
        np.testing.assert_allclose(laws.logsf(samples), -rates.T * np.asarray(samples), 1e-4)


def check_sharded_laws(kind):
    def loss(rates):
        laws = phjax.Acyclic.batch([1.0], rates)
        return (laws.logsf(2.0) + laws.mean() + phjax.sample(key(), laws)).sum()

    rates = np.linspace(1, 2, 8, dtype=np.float32)[:, None]
    expected = jax.jit(jax.grad(loss))(rates)
    with jax.set_mesh(mesh(kind)):
        found = jax.jit(jax.grad(loss))(jax.device_put(rates, P("a")))
    np.testing.assert_allclose(found, expected, 1e-4)


def check_one_device():
    sharding = jax.sharding.SingleDeviceSharding(jax.devices()[3])
    samples = phjax.sample(key(), law(), SHAPE, start=START, out_sharding=sharding)
    assert_spread(samples, sharding, whole())


def check_gradient(kind, model):
    def draw(model, out_sharding=None):
        return phjax.sample(key(), model, SHAPE, out_sharding=out_sharding)

    def slope(out_sharding):
        return jax.jit(jax.grad(lambda model: draw(model, out_sharding).mean()))(model)

    model, devices = jax.tree.map(jnp.asarray, model()), mesh(kind)
    expected = slope(None)
    with jax.set_mesh(devices):
        # The samples are repeated along "b", and must not count twice.
        found = slope(P("a"))
    jax.tree.map(partial(np.testing.assert_allclose, rtol=1e-4, atol=1e-6), found, expected)


def check_forward_gradient():
    def change(rate, out_sharding):
        def draw(rate):
            model = phjax.HyperExponential([1.0], rate)
            return phjax.sample(key(), model, SHAPE, out_sharding=out_sharding)

        return jax.jvp(draw, (rate,), (1.0,))

    sharding = NamedSharding(mesh(), P("a", "b"))
    samples, slopes = run_alone(partial(change, out_sharding=sharding), 2.0)
    assert_spread(slopes, sharding, -np.asarray(samples) / 2)


def check_chunks(total):
    sharding = NamedSharding(mesh(), P(("a", "b")))
    parts = list(phjax.chunks(key(), law(), total, size=64, start=START, out_sharding=sharding))
    assert all(part.sharding.is_equivalent_to(sharding, 1) for part in parts[:2])
    np.testing.assert_allclose(np.concatenate(parts), whole().ravel()[:total], rtol=1e-5)


def check_more_than_one_device_could_index():
    sharding, sampler = NamedSharding(mesh(), P(("a", "b"))), phjax.prepare(law(), None)
    draw = partial(sampler.sample, shape=(8, 2**30), out_sharding=sharding)
    assert jax.eval_shape(draw, key()).shape == (8, 2**30)
    with pytest.raises(ValueError, match="shard the first axis"):
        jax.eval_shape(
            partial(draw, out_sharding=NamedSharding(mesh(), P(None, ("a", "b")))), key()
        )


def check_refusals():
    for shape, sharding, message in [
        ((7,), NamedSharding(mesh(), P("a")), "does not divide"),
        ((8,), NamedSharding(mesh(), P("a", "b")), "axes"),
        ((8,), P("a"), "set_mesh"),
        ((8,), "a", "must be a NamedSharding"),
    ]:
        with pytest.raises(ValueError, match=message):
            phjax.sample(key(), law(), shape, out_sharding=sharding)


def check_paths(kind, spec, name="marked_map"):
    sharding, process = NamedSharding(mesh(kind), spec), build(name)
    draw = partial(phjax.arrivals, process=process, n=20, shape=(8, 4))
    first = draw(key())
    spread = run_alone(partial(draw, out_sharding=sharding), key())
    later = draw(key(), state=first.state, out_sharding=sharding)
    for found, expected in (spread, first), (later, draw(key(), state=first.state)):
        for part, whole_part in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
            assert_spread(part, sharding, np.asarray(whole_part))
    with pytest.raises(ValueError, match="splits the arrivals"):
        draw(key(), out_sharding=NamedSharding(mesh(kind), P(None, None, "b")))


def check_path_gradient(kind):
    def length(speed, sharding):
        process = phjax.MarkovArrivalProcess(*(speed * build("mmpp2").matrices))
        return phjax.arrivals(key(), process, 5, shape=8, out_sharding=sharding).intervals.sum()

    with jax.set_mesh(mesh(kind)):
        value, slope = jax.jit(jax.value_and_grad(partial(length, sharding=P("a"))))(2.0)
    np.testing.assert_allclose(slope, -value / 2, rtol=1e-4)


def check_that_a_collective_would_be_seen():
    spread = jax.device_put(whole(), NamedSharding(mesh(), P("a")))
    with pytest.raises(AssertionError):
        run_alone(jnp.sum, spread)


# One method for each way to run a kernel: refilled lanes, chunks, and one fused pass.
QUICK_METHODS = ("play", "inversion", "table")
QUICK = {
    **{method: partial(check_method, method) for method in QUICK_METHODS},
    "second axis": partial(check_layout, "Auto", P(None, ("b", "a"))),
    "partly repeated": partial(check_layout, "Explicit", P("b")),
    "auto spec": partial(check_partition_spec, "Auto"),
    "explicit spec": partial(check_partition_spec, "Explicit"),
    "kept set-up": partial(check_kept_set_up, None),
    "traced start": check_traced_start,
    "sharded points": check_functions_of_sharded_points,
    "one device": check_one_device,
    "explicit gradient": partial(check_gradient, "Explicit", law),
    "chunks": partial(check_chunks, 192),
    "uneven last chunk": partial(check_chunks, 131),
    "paths": partial(check_paths, "Explicit", P("b", "a")),
    "huge": check_more_than_one_device_could_index,
    "refusals": check_refusals,
    "collective is seen": check_that_a_collective_would_be_seen,
}
SLOW = {
    **{m: partial(check_method, m) for m in EVERY_METHOD if m not in QUICK_METHODS},
    **{f"many by {m}": partial(check_method, m, (12, 6, 1001)) for m in QUICK_METHODS},
    "kept table": partial(check_kept_set_up, "table"),
    "kept choice": partial(check_kept_set_up, "auto"),
    "auto batch": partial(check_batch, "Auto", P("a", "b")),
    "explicit batch": partial(check_batch, "Explicit", P("b", "a")),
    "explicit samples of a batch": partial(check_batch, "Explicit", P("a")),
    "auto laws": partial(check_sharded_laws, "Auto"),
    "explicit laws": partial(check_sharded_laws, "Explicit"),
    "repeated": partial(check_layout, "Auto", P()),
    "rational paths": partial(check_paths, "Auto", P("a"), "rap3"),
    "path gradient": partial(check_path_gradient, "Explicit"),
    "forward gradient": check_forward_gradient,
    "auto gradient": partial(check_gradient, "Auto", law),
    "dense gradient": partial(check_gradient, "Explicit", partial(build, "cyclic3")),
}


@cache
def failures(*names):
    root = Path(__file__).parents[2]
    settings = {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": "8", "PYTHONPATH": str(root)}
    done = subprocess.run(
        [sys.executable, __file__, *names],
        env=os.environ | settings,
        capture_output=True,
        text=True,
        timeout=900,
    )
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


@pytest.mark.thorough
@pytest.mark.parametrize("name", [*QUICK, *(pytest.param(n, marks=pytest.mark.slow) for n in SLOW)])
def test_on_eight_devices(name):
    failure = failures(*(QUICK if name in QUICK else SLOW))[name]
    assert failure is None, failure


def attempt(check):
    try:
        check()
    except (Exception, pytest.fail.Exception):
        return traceback.format_exc()
    return None


if __name__ == "__main__":
    print(json.dumps({name: attempt((QUICK | SLOW)[name]) for name in sys.argv[1:]}))
