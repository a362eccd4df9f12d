"""One sample for each of many laws. Traced laws are validated and set up in each call."""

from functools import partial

import jax
import jax.numpy as jnp
import numba
import numpy as np

import phjax
from benchmarks.timing import KEY, Budget, race, seconds
from tests.batches import dense

LAWS = 20_000


@numba.njit(inline="always")
def _pick(weights, skipped, goal):
    for outcome in range(len(weights)):
        if outcome != skipped:
            goal -= weights[outcome]
            if goal < 0:
                return outcome
    return len(weights)


@numba.njit
def _play_each(rng, alpha, A):
    samples = np.zeros(len(A))
    for law in range(len(A)):
        phase = _pick(alpha[law], -1, rng.random())
        while phase < A.shape[1]:
            rate = -A[law, phase, phase]
            samples[law] += rng.standard_exponential() / rate
            phase = _pick(A[law, phase], phase, rng.random() * rate)
    return samples


@partial(jax.jit, static_argnames="method")
def _draw(key, alpha, A, method=None):
    return phjax.sample(key, phjax.PhaseType.batch(alpha, A), method=method)


@jax.jit
def _draw_under_vmap(keys, alpha, A):
    return jax.vmap(lambda key, *law: phjax.sample(key, phjax.PhaseType(*law)))(keys, alpha, A)


@jax.jit
def _logpdf(alpha, A, x):
    return phjax.PhaseType.batch(alpha, A).logpdf(x)


def rows():
    rng, keys = np.random.default_rng(0), jax.random.split(KEY, LAWS)
    for phases in (3, 10, 20):
        host = [part.astype(np.float32) for part in dense((LAWS,), phases)]
        laws, work = list(map(jnp.asarray, host)), f"one sample a law, {phases} phases"
        draw, play = partial(_draw, KEY, *laws), partial(_draw, KEY, *laws, "play")
        firsts = [seconds(draw), seconds(play)]
        yield Budget(f"{work}: first call; by `play`", firsts, [("s", 3), ("s", 3)])
        logpdf, peer = partial(_logpdf, *laws, draw()), "the batch's `logpdf`"
        yield race(work, draw, LAWS, peer, logpdf, target=0.1, rounds=3)
        walks = partial(race, count=LAWS, peer="a Numba loop", target=0.5, rounds=3)
        loop = partial(_play_each, rng, *host)
        yield walks(f"{work}, by `play`", play, theirs=loop)
        if phases == 3:
            mapped = partial(_draw_under_vmap, keys, *laws)
            yield race(f"{work}, under `vmap`", mapped, LAWS, peer, logpdf, target=0.1, rounds=3)
            concrete = partial(phjax.sample, KEY, phjax.PhaseType.batch(*host), method="play")
            yield walks(f"{work}, by `play`, concrete", concrete, theirs=loop)
