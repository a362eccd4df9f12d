"""Densities of many laws at one point each, and gradients. Each call validates its traced laws."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import expm

import phjax
from benchmarks.timing import KEY, Budget, race, seconds
from tests.batches import dense
from tests.cases import build

LAWS, POINTS, ARRIVALS = 20_000, 10**5, 10**6
PEER = "`expm` under `vmap`"


def _plain(name, alpha, A, x):
    return jnp.log(alpha @ expm(A * x) @ (-A.sum(-1) if name == "logpdf" else jnp.ones(len(A))))


def _of(build, name, alpha, A, x):
    return getattr(build(alpha, A), name)(x)


def _gradient(function):
    return jax.grad(lambda *arguments: function(*arguments).sum(), (0, 1))


def _laws(count, phases):
    alpha, A = dense((count,), phases)
    means = np.linalg.solve(-A, np.ones((count, phases, 1)))[..., 0]
    x = np.random.default_rng(0).exponential((alpha * means).sum(-1))
    return [jnp.asarray(part, np.float32) for part in (alpha, A, x)]


def _compiled(function, *arguments):
    """The call, the seconds of the first one, and its megabytes of scratch memory."""
    found = []

    def first():
        found.append(jax.jit(function).lower(*arguments).compile())
        return found[0](*arguments)

    took = seconds(first)
    return partial(found[0], *arguments), took, found[0].memory_analysis().temp_size_in_bytes / 1e6


def _many(phases, name):
    laws = _laws(LAWS, phases)
    for title, change in ((f"`{name}`", lambda f: f), (f"gradient of `{name}`", _gradient)):
        work = f"{title}, {phases} phases"
        theirs, _, limit = _compiled(change(jax.vmap(partial(_plain, name))), *laws)
        ours, *costs = _compiled(change(partial(_of, phjax.PhaseType.batch, name)), *laws)
        yield race(f"{work}, batch", ours, LAWS, PEER, theirs, target=3, rounds=3)
        yield Budget(f"{work}: first call; memory", costs, [("s", 3), ("MB", round(limit))])
        if name == "logpdf":
            ours = _compiled(change(jax.vmap(partial(_of, phjax.PhaseType, name))), *laws)[0]
            yield race(f"{work}, under `vmap`", ours, LAWS, PEER, theirs, target=1, rounds=1)


def _beside_its_value(work, model, x):
    def total(model, x):
        return model.logpdf(x).sum()

    (value, *_), (gradient, first, _) = (_compiled(f, model, x) for f in (total, jax.grad(total)))
    yield race(f"gradient of {work}", gradient, x.size, "its value", value, target=0.2)
    yield Budget(f"gradient of {work}: first call", [first], [("s", 3)])


def rows():
    for phases in (3, 10, 20):
        yield from _many(phases, "logpdf")
    yield from _many(10, "logsf")
    law, process = phjax.PhaseType(*dense((), 10)), build("mmpp2")
    yield from _beside_its_value("one law's `logpdf`", law, phjax.sample(KEY, law, POINTS))
    intervals = phjax.arrivals(KEY, process, ARRIVALS).intervals
    yield from _beside_its_value("a process's `logpdf`", process, intervals)
    million = _laws(10**6, 3)
    memory = _compiled(_gradient(partial(_of, phjax.PhaseType.batch, "logpdf")), *million)[2]
    yield Budget("gradient of a million laws of 3 phases: scratch memory", [memory], [("MB", 2000)])
