"""Densities of many laws at one point each. Each call validates its traced laws."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import expm

import phjax
from benchmarks.timing import Budget, compiled, race
from tests.batches import dense

LAWS = 20_000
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


def beside_expm(phases, name, gradient=False, mapped=False):
    laws, change = _laws(LAWS, phases), _gradient if gradient else lambda function: function
    work = f"{'gradient of ' * gradient}`{name}`, {phases} phases"
    # For all the laws, the peer's gradient takes seconds. Fewer only suit its cache better.
    count = LAWS // 10 if gradient and phases >= 10 else LAWS
    fewer = [part[:count] for part in laws]
    theirs, _, limit = compiled(change(jax.vmap(partial(_plain, name))), *fewer)
    ours, *costs = compiled(change(partial(_of, phjax.PhaseType.batch, name)), *laws)
    yield race(f"{work}, batch", ours, LAWS, PEER, theirs, count, target=3, rounds=3)
    limits = [("s", 3), ("MB", round(limit * LAWS / count))]
    yield Budget(f"{work}: first call; memory", costs, limits)
    if mapped:
        ours = compiled(change(jax.vmap(partial(_of, phjax.PhaseType, name))), *laws)[0]
        yield race(f"{work}, under `vmap`", ours, LAWS, PEER, theirs, count, target=1, rounds=3)


def rows():
    # Plain `vmap` and `logsf` reach the same kernel, so one size shows what they add.
    yield from beside_expm(3, "logpdf", mapped=True)
    yield from beside_expm(3, "logsf")
    for phases in (10, 20):
        yield from beside_expm(phases, "logpdf")
