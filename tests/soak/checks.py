"""One random model against mpmath. Each check returns a p-value or a refusal for each draw."""

import re
import traceback
from functools import partial

import jax
import mpmath as mp
import numpy as np
from scipy import stats

import phjax
from phjax.methods.arrivals._rejection import most_tries
from phjax.models._lowering import host_form
from tests.exact import erlang_values
from tests.goodness import binned_p_value
from tests.soak.models import random_law, random_process

COUNT = 200_000
LEVELS = np.array([1e-3, 0.01, 0.1, 0.25, 0.4, 0.55, 0.7, 0.85, 0.95, 0.99, 0.999])
# The refusals that the manual lists. Any other error is a failure.
DOCUMENTED = re.compile("takes a|limit|would accept|cancel|shortest stay|float32 holds")
# Walks that the library would run, but that would make the soak last for days.
PATIENCE = 2000


def _mp(array):
    if isinstance(array, mp.matrix):
        return array
    return mp.matrix(np.atleast_2d(np.asarray(array, float)).tolist())


def _exponentials(A, x):
    """Points near `x`, and a function that multiplies a row vector by exp(A x) at each."""
    step = 2.0 ** np.floor(np.log2(x.min()) - 12)
    multiples = [int(at / step) for at in x]
    squares = [mp.expm(_mp(A) * step)]
    while 2 ** len(squares) <= max(multiples):
        squares.append(squares[-1] ** 2)

    def evolve(vector, multiple):
        for bit, square in enumerate(squares):
            vector = vector * square if multiple >> bit & 1 else vector
        return vector

    return np.array(multiples, float) * step, lambda v: [evolve(v, m) for m in multiples]


def _edges(law, levels):
    host = host_form(law)
    mass = float(host.start().sum())
    return host.quantile(1 - mass + mass * levels, mass * (1 - levels))


def _stationary(H0, jumps):
    """The vector of a process just after a typical arrival."""
    system = (-H0) ** -1 * sum(jumps[1:], jumps[0]) - mp.eye(H0.rows)
    system[:, 0] = mp.ones(H0.rows, 1)
    return mp.eye(H0.rows)[0, :] * system**-1


def _attempts(draws, judge):
    results = {}
    for name, draw in draws.items():
        try:
            drawn = draw()
        except ValueError as error:
            if not DOCUMENTED.search(str(error)):
                raise
            results[name] = str(error)
        else:
            results[name] = judge(drawn)
    return results


@mp.workdps(60)
def check_law(seed):
    law = random_law(seed)
    x = _edges(law, np.append(LEVELS, 1 - 1e-15))
    if isinstance(law, phjax.HyperErlang):
        sf = [erlang_values(law.probs, law.orders, law.rates, at)[2] for at in x]
    else:
        x, evolve = _exponentials(law.A, x)
        sf = [mp.fsum(vector) for vector in evolve(_mp(law.alpha))]
    sf = np.array(sf, float)
    tolerance = 1e-7 if jax.config.jax_enable_x64 else 1e-3
    np.testing.assert_allclose(law.sf(x), sf, rtol=tolerance)

    keys = jax.random.split(jax.random.key(seed), 3)
    draws = {
        "sample": partial(phjax.sample, keys[0], law, COUNT),
        "prepare": lambda: phjax.prepare(law).sample(keys[1], COUNT),
    }
    method = ["exact", "play", "count", "monocyclic", "simple_play", "hyper_fe", "hypo_fe"][
        seed % 7
    ]

    def by_method():
        sampler = phjax.prepare(law, "auto" if method == "exact" else method, exact=True)
        if (sampler._steps or 0) > PATIENCE:
            raise ValueError("past the soak's own limit")
        return sampler.sample(keys[2], COUNT // 10)

    draws[method] = by_method
    return _attempts(draws, lambda drawn: binned_p_value(drawn, x, 1 - sf))


@mp.workdps(60)
def check_process(seed):
    """The joint law of an interval, its mark, and the next interval, some way along the paths."""
    process = random_process(seed)
    H0, *jumps = map(_mp, process.matrices)
    stationary, leave = _stationary(H0, jumps), (-H0) ** -1
    x, evolve = _exponentials(
        process.matrices[0], _edges(process.marginal(), np.array([0.3, 0.6, 0.95]))
    )

    def in_bins(vector):
        ends = [vector, *evolve(vector), 0 * vector]
        return [ends[i] - ends[i + 1] for i in range(len(x) + 1)]

    cells = [
        float(mp.fsum(second))
        for first in in_bins(stationary)
        for jump in jumps
        for second in in_bins(first * leave * jump)
    ]

    def judge(drawn):
        intervals, marks = np.asarray(drawn.intervals, float), np.asarray(drawn.marks)
        assert np.isfinite(intervals).all()
        first, second = np.searchsorted(x, intervals[:, -2:].T)
        cell = (first * len(jumps) + marks[:, -2] - 1) * (len(x) + 1) + second
        return binned_p_value(cell, np.arange(len(cells)), np.cumsum(cells))

    def draw(method, key):
        phjax.arrivals(key, process, 0, method=method)  # any refusal comes here
        # Lanes wait for the slowest, so a rejection method that seldom accepts gets fewer paths.
        tries = most_tries(method, host_form(process)) if method in ("hyper_fe", "hypo_fe") else 1
        paths = COUNT // 10 if tries < 100 else COUNT // 200
        return phjax.arrivals(key, process, 6, shape=paths, method=method)

    methods = [None, ["inversion", "hyper_fe", "hypo_fe"][seed % 3]]
    keys = jax.random.split(jax.random.key(seed))
    draws = {f"arrivals {m}": partial(draw, m, k) for m, k in zip(methods, keys, strict=True)}

    # Which of two windows are empty, from a typical instant.
    stays = stationary * leave
    after = evolve(stays / mp.fsum(stays))[1]
    one, both = (float(mp.fsum(vector)) for vector in (after, evolve(after)[1]))

    def count():
        key = jax.random.fold_in(keys[0], 1)
        return phjax.counts(key, process.at_random_time(), x[1], 2, shape=COUNT // 10)

    def judge_counts(found):
        cell = (np.asarray(found) > 0) @ [2, 1]
        return binned_p_value(cell, np.arange(3), np.array([both, one, 2 * one - both]))

    return _attempts(draws, judge) | _attempts({"counts": count}, judge_counts)


def check_path_gradient(seed):
    """Every interval of a process that runs faster is shorter in proportion."""
    process = random_process(seed)
    with jax.enable_x64(True):
        matrices = np.asarray(process.matrices)

    def intervals(speed):
        faster = type(process)(*(speed * matrices))
        return phjax.arrivals(jax.random.key(seed), faster, 50, shape=8).intervals

    x64 = seed % 2 == 1  # these are too few to reach the float64 seeds of `run_one`
    with jax.enable_x64(x64):
        found, slopes = jax.jit(lambda speed: jax.jvp(intervals, (speed,), (speed,)))(1.0)
    assert np.isfinite(found).all()
    np.testing.assert_allclose(slopes, -np.asarray(found), rtol=1e-6 if x64 else 1e-2)
    return {}


def check_billion(case, sampler, total):
    """Counts at the case's points, far tail included, and the serial correlation of a stream."""
    x, cdf = (np.array([point[key] for point in case["points"]]) for key in ("x", "cdf"))
    median = np.argmin(abs(cdf - 0.5))

    @jax.jit
    def tally(samples):
        below = samples <= x[median]
        return [(samples > at).sum() for at in x], (below[::2] & below[1::2]).sum()

    above, pairs = np.zeros(len(x), np.int64), 0
    for chunk in phjax.chunks(jax.random.key(1), sampler, total):
        counts = jax.device_get(tally(chunk))
        above, pairs = above + counts[0], pairs + int(counts[1])
    filled = (1 - cdf) * total >= 20
    observed, expected = -np.diff([total, *above[filled], 0]), np.diff([0, *cdf[filled], 1])
    fit = stats.chisquare(observed, expected * total).pvalue
    far = [
        stats.poisson.sf(n - 1, (1 - p) * total)
        for n, p in zip(above[~filled], cdf[~filled], strict=True)
    ]
    serial = stats.binomtest(pairs, total // 2, cdf[median] ** 2).pvalue
    p_values = {"fit": float(fit), "far tail": float(min(far)), "serial": float(serial)}
    return {**p_values, "tail counts": above[-3:].tolist()}


def share_programs(folder):
    """Compiling is most of the work, so the workers keep what they compile for each other."""
    jax.config.update("jax_compilation_cache_dir", jax.config.jax_compilation_cache_dir or folder)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def run_one(job):
    check, seed = job
    name = f"{check.__name__}({seed})"
    try:
        with jax.enable_x64(seed // 21 % 2 == 1):
            return name, check(seed)
    except Exception:
        return name, traceback.format_exc(limit=-2)
