"""A network that predicts a law.

docs/recipes/censored_regression.md explains each step, and how to use your own data.
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax

import phjax
from phjax import unconstrained


def true_laws(load):  # an early failure, or wear in two stages
    early = jax.nn.sigmoid(2 * load - 1)
    wear = jnp.exp(load / 2) * jnp.ones(2)
    return phjax.GeneralizedCox.batch(jnp.hstack([early, 1 - early]), [[4.0], wear])


rng = np.random.default_rng(0)
features = rng.uniform(-1, 1, (50_000, 1))
lives, watched = phjax.sample(jax.random.key(0), true_laws(features)), rng.exponential(5, 50_000)
times, censored = np.minimum(lives, watched), np.asarray(lives > watched)

PHASES, HIDDEN, STEPS, ROWS_A_STEP = 3, 16, 1000, 1000
rng = np.random.default_rng(1)
start = unconstrained.random(jax.random.key(1), PHASES)
network = {
    "slopes": rng.normal(size=(features.shape[1], HIDDEN)) / features.shape[1] ** 0.5,
    "offsets": rng.normal(size=HIDDEN),
    "weights": np.zeros((HIDDEN, PHASES + 1, PHASES)),
    "biases": np.vstack([start.logits, start.log_rates]),
}


def predict(network, features):
    hidden = jnp.tanh(features @ network["slopes"] + network["offsets"])
    outputs = jnp.tensordot(hidden, network["weights"], 1) + network["biases"]
    return unconstrained.to_phase_type((outputs[:, 0], outputs[:, 1:]))


def loss(network, features, times, censored):
    laws = predict(network, features)
    return -jnp.where(censored, laws.logsf(times), laws.logpdf(times)).mean()


@jax.jit
def step(network, state, *rows):
    updates, state = optimiser.update(jax.grad(loss)(network, *rows), state)
    return optax.apply_updates(network, updates), state


optimiser = optax.adam(optax.cosine_decay_schedule(0.03, STEPS))
state = optimiser.init(network)
for rows in rng.integers(len(times), size=(STEPS, ROWS_A_STEP)):
    network, state = step(network, state, features[rows], times[rows], censored[rows])

cases, t = np.array([[-0.8], [0.0], [0.8]]), np.linspace(0, 6, 100)
survival = predict(network, cases).sf(t[:, None])  # every law at every time

figure, ax = plt.subplots(figsize=(7, 3.6), layout="constrained")
ax.plot(t, survival, label=[f"predicted at {case}" for case in cases])
ax.set(xlabel="time", ylabel="share still working")
truth = true_laws(cases).sf(t[:, None])
ax.plot(t, truth, "k:", label=["truth", None, None])
assert abs(survival - truth).max() < 0.025
ax.legend()
figure.savefig("censored_regression.png")
