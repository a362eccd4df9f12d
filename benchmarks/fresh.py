"""Measurements that need a process of their own: python -m benchmarks.fresh NAME [METHOD]"""

import json
import resource
import subprocess
import sys

import jax
import jax.numpy as jnp

import phjax
from benchmarks.timing import seconds, timed
from tests.cases import build

KEY = jax.random.key(0)
COUNT = 10**7
MODELS = {
    "play": "cyclic3",
    "count": "cyclic3",
    "simple_count": "hyper_erlang",
    "simple_play": "coalescent10",
    "monocyclic": "cyclic3",
    "branches": None,
    "hyper_fe": "me3",
    "hypo_fe": "me3",
    "inversion": "cyclic3",
    "table": "cyclic3",
}


def peak_megabytes():
    # getrusage would count the parent's pages too, where Linux has a figure for this process.
    if sys.platform != "linux":
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    with open("/proc/self/status") as status:
        return next(int(row.split()[1]) for row in status if row.startswith("VmHWM")) * 1024 / 1e6


def method(name):
    """Set-up and first call, one sample, and the time and memory of many."""
    model = build(MODELS[name]) if MODELS[name] else phjax.Coxian([0, 0.3, 0.3], [1, 2, 3])
    before = peak_megabytes()
    setup = seconds(lambda: phjax.prepare(model, name))
    sampler = phjax.prepare(model, name)
    first = seconds(lambda: sampler.sample(KEY, COUNT // 10))
    tenth = timed(lambda: sampler.sample(KEY, COUNT // 10), 5)
    whole = timed(lambda: sampler.sample(KEY, COUNT), 3)
    memory = peak_megabytes() - before
    single = timed(lambda: phjax.sample(KEY, model, method=name), 501)
    return [setup, first - tenth, single * 1e6, COUNT / whole / 1e6, whole / tenth, memory]


def billion():
    sampler = phjax.prepare(build("cyclic3"))
    took = seconds(lambda: sum(chunk.sum() for chunk in phjax.chunks(KEY, sampler, 10**9)))
    return [took, peak_megabytes()]


def gradient():
    def mean(model):
        return phjax.sample(KEY, model, 10**6).mean()

    model, draw, slope = build("cyclic3"), jax.jit(mean), jax.jit(jax.grad(mean))
    first = seconds(lambda: slope(model))
    return [timed(lambda: slope(model)) / timed(lambda: draw(model)), peak_megabytes(), first]


def measure(*arguments):
    command = [sys.executable, "-m", "benchmarks.fresh", *arguments]
    return json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)


if __name__ == "__main__":
    # Load the library and start JAX's compiler, which belong to the import.
    assert phjax.prepare is not None
    jnp.ones(2).sum().block_until_ready()
    measurement = {"method": method, "billion": billion, "gradient": gradient}[sys.argv[1]]
    print(json.dumps(measurement(*sys.argv[2:])))
