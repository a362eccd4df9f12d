"""Models from `phjax.compose` against what follows from their parts, in mpmath."""

from functools import partial

import jax
import mpmath as mp
import numpy as np
from scipy import stats

import phjax
from phjax import compose
from tests.goodness import binned_p_value
from tests.soak.checks import COUNT, LEVELS, _attempts, _edges, _exponentials, _mp, _stationary
from tests.soak.models import _generator, _moves, _oscillating, _start, random_process


def _parts(rng, count):
    """Small laws in one unit of time, of which the first may be no chain."""
    unit, spread = 2.0 ** rng.integers(-40, 41), rng.choice([1, 10, 1e3, 1e6])
    chains = [_generator(_moves(rng, size, spread)) / unit for size in [3, 2, 2][:count]]
    parts = [phjax.PhaseType(_start(rng, len(A)), A) for A in chains]
    return [_oscillating(rng, unit), *parts[1:]] if spread == 1 else parts


def _numbers(law):
    with jax.enable_x64(True):
        return _mp(law.alpha), _mp(law.A)


def _tails(parts, x):
    """Points near `x`, and the sf of each part there."""
    found = [(*_exponentials(A, x), alpha) for alpha, A in map(_numbers, parts)]
    return found[0][0], [np.array([mp.fsum(row) for row in go(alpha)]) for _, go, alpha in found]


def _with_tail(seed, law, tail_near):
    x, sf = tail_near(_edges(law, np.append(LEVELS, 1 - 1e-12)))
    sf = np.array(sf, float)
    np.testing.assert_allclose(law.sf(x), sf, rtol=1e-7 if jax.config.jax_enable_x64 else 1e-3)
    draw = partial(phjax.sample, jax.random.key(seed), law, COUNT)
    return _attempts({"composed": draw}, lambda drawn: binned_p_value(drawn, x, 1 - sf))


def _system(seed, rng):
    parts, rank = _parts(rng, 3), rng.integers(1, 4)
    parts[2] = parts[rng.choice([1, 2])]

    def tail_near(x):
        x, (a, b, c) = _tails(parts, x)
        pairs, every = a * b + b * c + c * a, a * b * c
        return x, [every, pairs - 2 * every, a + b + c - pairs + every][rank - 1]

    return _with_tail(seed, compose.order_statistic(rank, *parts), tail_near)


def _mixture(seed, rng):
    parts, probs = _parts(rng, 3), _start(rng, 3)

    def tail_near(x):
        x, tails = _tails(parts, x)
        return x, probs @ np.array(tails)

    return _with_tail(seed, compose.mixture(probs, parts), tail_near)


def _remaining_life(seed, rng):
    """At an age that few reach, or else at a typical instant."""
    (part,), survival = _parts(rng, 1), rng.choice([0, 0.5, 1e-12])
    alpha, A = _numbers(part)
    if survival:
        (age,), evolve = _exponentials(A, _edges(part, np.array([1 - survival])))
        law, (start,) = compose.residual(part, age), evolve(alpha)
    else:
        law, start = compose.equilibrium(part), alpha * (-A) ** -1

    def tail_near(x):
        x, evolve = _exponentials(A, x)
        return x, [mp.fsum(row) / mp.fsum(start) for row in evolve(start)]

    return _with_tail(seed, law, tail_near)


def _total(seed, rng):
    """One term, and a geometric number of others: the mean of exp(-s X) is known."""
    parts, again = _parts(rng, 2), rng.choice([0.25, 1 - 2.0**-10])
    count = phjax.DiscretePhaseType([0.5], [[again]])
    law = compose.sum(parts[0], compose.compound(count, parts[1]))

    def transform(s):
        first, other = (
            1 - s * mp.fsum(alpha * (s * mp.eye(A.rows) - A) ** -1)
            for alpha, A in map(_numbers, parts)
        )
        return float(first * (1 + (1 - again) * other / (1 - again * other)) / 2)

    s = float(1 / _edges(law, np.array([0.5]))[0])

    def judge(drawn):
        error = np.exp(-s * np.asarray(drawn, float)).mean() - transform(s)
        deviation = ((transform(2 * s) - transform(s) ** 2) / COUNT) ** 0.5
        return 2 * stats.norm.sf(abs(error) / deviation)

    return _attempts({"composed": partial(phjax.sample, jax.random.key(seed), law, COUNT)}, judge)


def _merged(seed, rng):
    """A window of a thinned process and a Poisson one is empty if it is so for both."""
    process, keep = random_process(seed), float(rng.choice([0.125, 0.5]))
    with jax.enable_x64(True):
        D0, *jumps = map(_mp, process.matrices)
    stays = _stationary(D0, jumps) * (-D0) ** -1
    unseen = D0 + (1 - keep) * sum(jumps[1:], jumps[0])
    (width,), evolve = _exponentials(unseen, _edges(process.marginal(), np.array([0.6])))
    empty = float(mp.fsum(evolve(stays)[0]) / mp.fsum(stays) / mp.exp(0.5))
    poisson = compose.renewal(phjax.HyperExponential([1], [0.5 / width]))
    both = compose.superpose(compose.thin(process, keep), poisson).at_random_time()
    draw = partial(phjax.counts, jax.random.key(seed), both, width, 1, shape=COUNT // 10)
    return _attempts({"merged": draw}, lambda counts: binned_p_value(counts, [0], [empty]))


@mp.workdps(60)
def check_composed(seed):
    check = [_system, _mixture, _remaining_life, _total, _merged][seed % 5]
    return check(seed, np.random.default_rng([seed, 5]))
