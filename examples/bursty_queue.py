"""The mean wait in a MAP/PH/1 queue, and its gradient in the burstiness and the service rate.

Arrivals switch between the rates 1 + burstiness and 1 - burstiness, so the load stays the same.
The gradient comes from one backward pass through the simulation. Finite differences check it.
"""

import jax
import jax.numpy as jnp
import numpy as np

import phjax

PATHS, CUSTOMERS, WARM_UP = 256, 2000, 200


def lindley(intervals, services):
    """The waits along each path. `intervals[j]` is the time from customer j to the next."""

    def next_wait(wait, slack):
        return jnp.maximum(wait - slack, 0), wait

    return jax.lax.scan(next_wait, jnp.zeros(len(intervals)), (intervals - services).T)[1].T


def mean_wait(parameters, key):
    burstiness, service_rate = parameters
    traffic = phjax.compose.mmpp([[-0.2, 0.2], [0.2, -0.2]], [1 + burstiness, 1 - burstiness])
    service = phjax.HyperErlang([1.0], [2], [2 * service_rate])
    arrival_key, service_key = jax.random.split(key)
    # Any method has the gradient. With this one a path also moves smoothly, which differences need.
    path = phjax.arrivals(arrival_key, traffic, CUSTOMERS, shape=PATHS, method="inversion")
    services = phjax.sample(service_key, service, (PATHS, CUSTOMERS))
    return lindley(path.intervals, services)[:, WARM_UP:].mean()


def main():
    key, parameters, step = jax.random.key(0), np.array([0.6, 2.0]), 0.01
    simulate = jax.jit(jax.value_and_grad(mean_wait))
    wait, gradient = simulate(parameters, key)
    print(f"mean wait {wait:.4f}")
    for name, slope, unit in zip(["burstiness", "service rate"], gradient, np.eye(2), strict=True):
        up, down = (simulate(parameters + h * unit, key)[0] for h in (step, -step))
        difference = (up - down) / (2 * step)
        print(f"slope in the {name}: {slope:.4f}; by finite differences {difference:.4f}")
        np.testing.assert_allclose(slope, difference, rtol=0.01)


if __name__ == "__main__":
    main()
