"""A small network predicts a phase-type law for each row of right-censored data.

A machine under a load between -1 and 1 wears out in two stages, or fails early. The load sets the
rates and the chance of an early failure. Each machine is watched for a random time, so about a
quarter of the lifetimes are only lower bounds. The network sees the loads, the times and which of
them were cut short, and recovers the survival function at every load.
"""

import jax
import jax.numpy as jnp
import optax

import phjax
from phjax import unconstrained

ROWS, ROWS_A_STEP, STEPS = 50_000, 1000, 1000
PHASES, HIDDEN = 3, 16


def true_laws(load):
    early = jax.nn.sigmoid(2 * load - 1)
    probs = jnp.stack([early, 1 - early], -1)
    wear = jnp.exp(load / 2)[:, None] * jnp.ones(2)
    return phjax.GeneralizedCox.batch(probs, [[4.0], wear])


def observe(key):
    loads, lifetimes, watches = jax.random.split(key, 3)
    load = jax.random.uniform(loads, (ROWS,), minval=-1)
    lifetime = phjax.sample(lifetimes, true_laws(load))  # one for each law
    watched = 5 * jax.random.exponential(watches, (ROWS,))
    return load, jnp.minimum(lifetime, watched), lifetime > watched


def new_network(key):
    slopes, offsets, start = jax.random.split(key, 3)
    free = unconstrained.random(start, PHASES)
    return {
        "hidden": (jax.random.normal(slopes, (HIDDEN,)), jax.random.normal(offsets, (HIDDEN,))),
        "weights": jax.tree.map(lambda part: jnp.zeros((HIDDEN, *part.shape)), free),
        "biases": free,
    }


def predict(network, load):
    """A batch with one law for each load."""
    slopes, offsets = network["hidden"]
    hidden = jnp.tanh(load[:, None] * slopes + offsets)
    free = jax.tree.map(
        lambda weights, bias: jnp.tensordot(hidden, weights, 1) + bias,
        network["weights"],
        network["biases"],
    )
    return unconstrained.to_phase_type(free)


def log_likelihood(laws, time, censored):
    return jnp.where(censored, laws.logsf(time), laws.logpdf(time)).mean()


def train(key, data):
    optimiser = optax.adam(optax.cosine_decay_schedule(0.03, STEPS))

    def loss(network, load, time, censored):
        return -log_likelihood(predict(network, load), time, censored)

    @jax.jit
    def step(network, state, key):
        rows = jax.random.randint(key, (ROWS_A_STEP,), 0, ROWS)
        slope = jax.grad(loss)(network, *(column[rows] for column in data))
        updates, state = optimiser.update(slope, state)
        return optax.apply_updates(network, updates), state

    first, *keys = jax.random.split(key, STEPS + 1)
    network = new_network(first)
    state = optimiser.init(network)
    for key in keys:
        network, state = step(network, state, key)
    return network


def main():
    data = observe(jax.random.key(0))
    network = train(jax.random.key(1), data)
    print(f"{data[2].mean():.0%} of {ROWS} lifetimes are censored")

    load, times = jnp.linspace(-0.8, 0.8, 5), jnp.linspace(0, 8, 50)
    truth, found = true_laws(load), predict(network, load)
    # Every law at every time: the times get an axis of their own.
    gaps = abs(found.sf(times[:, None]) - truth.sf(times[:, None])).max(0)
    print(f"{'load':>6}{'true mean':>12}{'learnt mean':>14}{'largest gap in sf':>20}")
    for row in zip(load, truth.mean(), found.mean(), gaps, strict=True):
        print("{:6.1f}{:12.3f}{:14.3f}{:20.3f}".format(*row))
    assert gaps.max() < 0.025


if __name__ == "__main__":
    main()
