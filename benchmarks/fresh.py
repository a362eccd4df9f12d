"""Measurements that need a process of their own: python -m benchmarks.fresh NAME [ARGUMENT ...]"""

import json
import resource
import subprocess
import sys
from functools import partial

import jax
import jax.numpy as jnp

import phjax
from benchmarks.timing import KEY, race, seconds, timed
from tests.cases import build

COUNT = 10**7
METHODS = [
    ("table", "cyclic3"),
    ("inversion", "cyclic3"),
    ("inversion", "dense50"),
    ("simple_count", "hyper_erlang"),
    ("simple_play", "coalescent10"),
    ("monocyclic", "cyclic3"),
    ("branches", "Coxian"),
    ("play", "cyclic3"),
    ("count", "cyclic3"),
    ("hyper_fe", "me3"),
    ("hypo_fe", "me3"),
]


def model_named(name):
    others = {"Coxian": ([0, 0.3, 0.3], [1, 2, 3]), "Gamma": (0, 10, 3)}
    if name not in others:
        return build(name)
    return getattr(phjax.bounded if name == "Gamma" else phjax, name)(*others[name])


def peak_megabytes():
    # getrusage would count the parent's pages too, where Linux has a figure for this process.
    if sys.platform != "linux":
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    with open("/proc/self/status") as status:
        return next(int(row.split()[1]) for row in status if row.startswith("VmHWM")) * 1024 / 1e6


def method(name, model):
    """Millions a second; the first call; one sample; the time of 1e7 over 1e6; and the memory."""
    model, before = model_named(model), peak_megabytes()
    tenth, whole = (partial(phjax.sample, KEY, model, n, method=name) for n in (COUNT // 10, COUNT))
    first = seconds(tenth) - seconds(tenth)
    row = race("", tenth, 1, "", whole, rounds=3 if name.endswith("_fe") else 7)
    memory = peak_megabytes() - before
    single = timed(lambda: phjax.sample(KEY, model, method=name), 1001)
    return [row.peer_rate * COUNT, first, single * 1e6, row.ratio, memory]


def first_call(kind, model):
    def draw(model):
        if hasattr(model, "matrices"):
            return phjax.arrivals(KEY, model, 1000).intervals.mean()
        return phjax.sample(KEY, model, 1000).mean()

    jax.config.update("jax_enable_x64", kind == "float64")
    call = {"traced": jax.jit(draw), "gradient": jax.jit(jax.grad(draw))}.get(kind, draw)
    return [seconds(partial(call, model_named(model)))]


def billion():
    sampler = phjax.prepare(build("cyclic3"))
    took = seconds(lambda: sum(chunk.sum() for chunk in phjax.chunks(KEY, sampler, 10**9)))
    return [took, peak_megabytes()]


def gradient():
    def mean(model):
        return phjax.sample(KEY, model, 10**6).mean()

    model, draw, slope = build("cyclic3"), jax.jit(mean), jax.jit(jax.grad(mean))
    return [timed(lambda: slope(model)) / timed(lambda: draw(model)), peak_megabytes()]


def measure(*arguments):
    command = [sys.executable, "-m", "benchmarks.fresh", *arguments]
    return json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)


if __name__ == "__main__":
    # Load the library and start JAX's compiler, which belong to the import.
    assert phjax.prepare is not None
    jnp.ones(2).sum().block_until_ready()
    measurements = {part.__name__: part for part in (method, first_call, billion, gradient)}
    print(json.dumps(measurements[sys.argv[1]](*sys.argv[2:])))
