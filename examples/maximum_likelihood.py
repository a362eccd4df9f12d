"""Fit a general phase-type law by maximum likelihood, with Optax.

The data are sums of two exponentials. SciPy fits their closed-form density as a check. The laws are
compared, not the matrices, because many matrices give one law.
"""

import jax
import numpy as np
import optax
from scipy import optimize

from phjax import unconstrained

STEPS = 300


def fit(data):
    optimiser = optax.adam(optax.cosine_decay_schedule(0.3, STEPS), b2=0.9)

    def loss(free):
        return -unconstrained.to_phase_type(free).logpdf(data).mean()

    @jax.jit
    def step(free, state):
        value, slope = jax.value_and_grad(loss)(free)
        updates, state = optimiser.update(slope, state)
        return optax.apply_updates(free, updates), state, value

    free = unconstrained.random(jax.random.key(0), 2, mean=data.mean())
    state = optimiser.init(free)
    for _ in range(STEPS):
        free, state, value = step(free, state)
    return unconstrained.to_phase_type(free), -value


def closed_form_fit(data):
    def loss(log_rates):
        a, b = np.exp(log_rates)
        return -np.log(a * b / (b - a) * (np.exp(-a * data) - np.exp(-b * data))).mean()

    best = optimize.minimize(loss, [-1.0, 1.0], method="Nelder-Mead")
    means = np.exp(-best.x)
    return -best.fun, means.sum(), (means**2).sum()


def main():
    data = np.random.default_rng(0).exponential([1.0, 0.25], (2000, 2)).sum(axis=1)
    model, likelihood = fit(data)
    print(model)
    print(f"{'':20}{'Optax':>10}{'SciPy':>10}")
    for name, ours, theirs, tolerance in zip(
        ("mean log-likelihood", "mean", "variance"),
        (likelihood, model.mean(), model.var()),
        closed_form_fit(data),
        (1e-3, 1e-2, 2e-2),
        strict=True,
    ):
        print(f"{name:20}{ours:10.4f}{theirs:10.4f}")
        assert abs(ours - theirs) < tolerance


if __name__ == "__main__":
    main()
