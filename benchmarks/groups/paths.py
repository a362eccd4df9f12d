"""Many paths, counts and gradients of arrival processes."""

from functools import partial

import jax
import numpy as np

import phjax
from benchmarks import peers
from benchmarks.timing import KEY, MANY, WALKS, race
from tests.cases import build
from tests.processes import balanced


def regimes(count=8, orders=(1, 1, 2, 4)):
    """Laid out as a fit to bursts is: a mixture of Erlang laws in each regime."""
    random, orders = np.random.default_rng(0), np.tile(orders, count)
    ends, size = np.cumsum(orders), orders.sum()
    rates = np.repeat(orders * random.lognormal(size=len(orders)), orders)
    hidden, arriving = np.diag(rates[:-1], 1), np.zeros((size, size))
    hidden[ends - 1] = 0
    changes = np.eye(count) + 10 ** random.uniform(-6, -2, (count, count))
    following = np.kron(changes, np.ones((len(orders) // count,) * 2))
    following *= rates[ends - 1, None] / following.sum(1, keepdims=True)
    arriving[np.ix_(ends - 1, ends - orders)] = following
    return phjax.MarkovArrivalProcess(*balanced(hidden, arriving))


def gradient_row(name, paths, n):
    def moment(process):
        x = phjax.arrivals(KEY, process, n, shape=paths).intervals
        return (x[:, 1:] * x[:, :-1]).mean()

    process = build(name)
    ours, draw = partial(jax.jit(jax.grad(moment)), process), partial(jax.jit(moment), process)
    work = f"`{name}`, gradient of {paths} by {n} arrivals"
    return race(work, ours, paths * n, "the draw", draw, target=0.1, rounds=3)


def rows():
    mmpp2, n = build("mmpp2"), MANY // 1024
    many, theirs = partial(phjax.arrivals, KEY, mmpp2, n, shape=1024), peers.numba_map(mmpp2, MANY)
    yield race("`mmpp2`, 1024 paths", many, 1024 * n, "a Numba loop", theirs, MANY, 1)
    for paths in (1, 1024):
        n = MANY // paths
        ours = partial(phjax.counts, KEY, mmpp2, 1.0, n // 4, shape=paths)
        draw = partial(phjax.arrivals, KEY, mmpp2, n, shape=paths)
        yield race(f"`mmpp2`, counts of {paths}", ours, paths * n, "`arrivals`", draw, target=0.7)
    large = regimes()
    ours, theirs = partial(phjax.arrivals, KEY, large, WALKS), peers.numba_map(large, WALKS)
    yield race("64 phases, one path", ours, WALKS, "a Numba loop", theirs, target=0.5)
    for name in ("mmpp2", "rap3"):
        yield gradient_row(name, 1, WALKS)
        yield gradient_row(name, 1024, 1000)
