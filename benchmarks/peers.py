"""What one would use without phjax. Each function does its set-up and returns the timed call."""

import shutil
import subprocess

import jax
import jax.numpy as jnp
import numba
import numpy as np
from jax.scipy.linalg import expm
from scipy import linalg, stats
from scipy.stats.sampling import NumericalInversePolynomial


class DenseLaw:
    def __init__(self, model):
        self.alpha, self.A = np.array(model.alpha), np.array(model.A)
        self.exits = -self.A.sum(1)

    def pdf(self, x):
        return max(self.alpha @ linalg.expm(self.A * x) @ self.exits, 0.0)


class ErlangLaw:
    def __init__(self, model):
        self.probs, self.law = model.probs, stats.gamma(model.orders, scale=1 / model.rates)

    def pdf(self, x):
        return self.probs @ self.law.pdf(x)


def scipy_sampler(model):
    law = ErlangLaw(model) if hasattr(model, "probs") else DenseLaw(model)
    rng, mean = np.random.default_rng(0), float(model.mean())
    with np.errstate(invalid="ignore"):  # it asks for the density at infinity
        return NumericalInversePolynomial(law, center=mean, domain=(0, np.inf), random_state=rng)


def _jump_chain(hidden, leaving):
    """Partial sums of the jump probabilities, to a phase or out through `leaving`; mean stays."""
    rates = -np.diag(hidden)
    jumps = np.column_stack([hidden + np.diag(rates), leaving]) / rates[:, None]
    sums = jumps.cumsum(1)
    sums[:, -1] = 2
    return sums, 1 / rates


@numba.njit(inline="always")
def _pick(sums, u):
    outcome = 0
    while u >= sums[outcome]:
        outcome += 1
    return outcome


@numba.njit
def _play(rng, starts, sums, stays, count):
    samples = np.empty(count)
    for i in range(count):
        phase, clock = _pick(starts, rng.random()), 0.0
        while phase < len(stays):
            clock += rng.standard_exponential() * stays[phase]
            phase = _pick(sums[phase], rng.random())
        samples[i] = clock
    return samples


@numba.njit
def _walk(rng, sums, stays, count):
    intervals, phase = np.empty(count), 0
    for i in range(count):
        clock = 0.0
        while True:
            clock += rng.standard_exponential() * stays[phase]
            phase = _pick(sums[phase], rng.random())
            if phase >= len(stays):
                phase -= len(stays)
                break
        intervals[i] = clock
    return intervals


def numba_play(model, count):
    chain, rng = _jump_chain(model.A, -model.A.sum(1)), np.random.default_rng(0)
    return lambda: _play(rng, np.append(model.alpha.cumsum(), 2), *chain, count)


def numba_map(process, count):
    chain, rng = _jump_chain(*process.matrices), np.random.default_rng(0)
    return lambda: _walk(rng, *chain, count)


def plain_jax_play(model, count):
    """`vmap` over a `while_loop`, with `jax.random`."""
    sums, stays = map(jnp.asarray, _jump_chain(model.A, -model.A.sum(1)))

    def step(state):
        key, phase, clock = state
        key, for_time, for_jump = jax.random.split(key, 3)
        clock += jax.random.exponential(for_time) * stays[phase]
        return key, (jax.random.uniform(for_jump) >= sums[phase]).sum(), clock

    def one(key):
        key, for_start = jax.random.split(key)
        phase = (jax.random.uniform(for_start) >= model.alpha.cumsum()).sum()
        return jax.lax.while_loop(lambda state: state[1] < len(stays), step, (key, phase, 0.0))[2]

    draw = jax.jit(lambda key: jax.vmap(one)(jax.random.split(key, count)))
    return lambda: draw(jax.random.key(0))


def expm_logpdf(model, x):
    alpha, A = jnp.asarray(model.alpha), jnp.asarray(model.A)
    logpdf = jax.jit(jax.vmap(lambda at: jnp.log(alpha @ expm(A * at) @ -A.sum(1))))
    return lambda: logpdf(x)


def line(kind, arguments, count):
    from line_solver.distributions import markovian

    model = getattr(markovian, kind)(*map(np.array, arguments))
    return lambda: model.sample(count, np.random.default_rng(0))


def actuar_seconds(model, count):
    """The time of R's `rphtype`, taken inside R; None where it is not installed."""
    alpha, rates = (
        ", ".join(map(repr, np.ravel(part).tolist())) for part in (model.alpha, model.A)
    )
    script = (
        f"A <- matrix(c({rates}), {model.size}, byrow = TRUE); "
        f"cat(median(replicate(3, system.time(actuar::rphtype({count}, c({alpha}), A))[[3]])))"
    )
    if not shutil.which("Rscript"):
        return None
    run = subprocess.run(["Rscript", "-e", script], capture_output=True, text=True, check=False)
    return None if run.returncode else float(run.stdout)
