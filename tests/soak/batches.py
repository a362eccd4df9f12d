"""A batch of unlike laws against mpmath: values, draws, and the derivatives of both."""

from functools import partial

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np

import phjax
from tests.goodness import binned_p_value
from tests.soak.checks import COUNT, _attempts, _edges, _exponentials, _mp
from tests.soak.models import _generator, _moves, _setting, _start

LAWS = 4
LEVELS = np.array([0.01, 0.2, 0.5, 0.8, 0.99, 1 - 1e-12])


def _sped_up(alpha, A, direction, change):
    return phjax.PhaseType.batch(alpha, A * (1 + change[:, None] * direction)[..., None])


@jax.jit
def _logs_and_slopes(x, *laws):
    def total(name, change, x):
        found = getattr(_sped_up(*laws, change), name)(x)
        return found.sum(), found

    def both(name):
        at_each = jax.vmap(jax.grad(partial(total, name), has_aux=True), (None, 0))
        return at_each(jnp.zeros(LAWS), x)[::-1]

    return jnp.array([both("logpdf"), both("logsf")])


@jax.jit
def _draws_and_slopes(key, *laws):
    def total(change):
        drawn = phjax.sample(key, _sped_up(*laws, change))
        return drawn.sum(), drawn

    return jax.grad(total, has_aux=True)(jnp.zeros(LAWS))[::-1]


def _exactly(alpha, A, direction, x):
    """Points near `x`, and there the pdf and sf, each beside the slope of its logarithm."""
    step, found = mp.mpf(2) ** -80, []
    for change in 0, step:
        rates = mp.diag([1 + change * share for share in direction]) * _mp(A)
        near, evolve = _exponentials(rates, x)
        rows = evolve(_mp(alpha))
        found.append([[-mp.fsum(row * rates) for row in rows], [mp.fsum(row) for row in rows]])
    before, after = np.array(found)
    return near, np.stack([before, (after / before - 1) / step], 1).astype(float)


@mp.workdps(60)
def check_batch(seed):
    rng = np.random.default_rng([seed, 4])
    size = rng.choice([2, 3, 5, 12])
    settings = [_setting(rng)[1:] for _ in range(LAWS)]
    alpha = np.array([_start(rng, size) for _ in settings])
    A = np.array([_generator(_moves(rng, size, spread)) / unit for spread, unit in settings])
    laws = alpha, A, rng.random((LAWS, size))
    each = list(zip(*laws, strict=True))
    tolerance = 1e-7 if jax.config.jax_enable_x64 else 1e-3

    exact = [_exactly(*law, _edges(phjax.PhaseType(*law[:2]), LEVELS)) for law in each]
    x, values = (np.stack(part, -1) for part in zip(*exact, strict=True))
    found = _logs_and_slopes(x, *laws)
    np.testing.assert_allclose(found[:, 0], np.log(values[:, 0]), rtol=0, atol=tolerance)
    np.testing.assert_allclose(found[:, 1], values[:, 1], rtol=tolerance, atol=tolerance)

    keys = jax.random.split(jax.random.key(seed))
    for law, drawn, slope in zip(each, *np.asarray(_draws_and_slopes(keys[0], *laws)), strict=True):
        if drawn > 0:
            # A draw keeps its level, so it moves by the change in the sf over the density.
            _, ((pdf, _), (sf, of_sf)) = _exactly(*law, np.array([drawn, drawn / 2**30], float))
            assert abs(slope - (sf * of_sf / pdf)[0]) < 10 * tolerance * drawn, (drawn, slope)
        else:
            assert drawn == slope == 0

    def judge(drawn):
        sf = values[1, 0].T
        least = min(map(binned_p_value, np.asarray(drawn).T, x.T, 1 - sf))
        return 1 - (1 - least) ** LAWS

    draw = partial(phjax.sample, keys[1], phjax.PhaseType.batch(alpha, A), COUNT // 10)
    return _attempts({"batch": draw}, judge)
