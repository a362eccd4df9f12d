"""How a queue's mean wait responds to the service law, by differentiating a simulation.

Arrivals are Poisson and service is hyper-exponential, so the Pollaczek-Khinchine formula gives the
exact answer. The gradient reaches the probability of a branch too, a discrete choice.
"""

import jax
import jax.numpy as jnp
import numpy as np

import phjax

ARRIVAL_RATE = 0.5
PARAMETERS = {"slow share": 0.25, "slow rate": 0.5, "fast rate": 2.0}
RUNS, CUSTOMERS, WARM_UP = 20, 50_000, 500


def simulated_wait(parameters, key):
    share = parameters["slow share"]
    rates = [parameters["slow rate"], parameters["fast rate"]]
    service_key, arrival_key = jax.random.split(key)
    services = phjax.sample(
        service_key, phjax.HyperExponential([share, 1 - share], rates), CUSTOMERS
    )
    gaps = jax.random.exponential(arrival_key, (CUSTOMERS,)) / ARRIVAL_RATE

    def lindley(wait, excess):
        return jnp.maximum(wait + excess, 0), wait

    return jax.lax.scan(lindley, 0.0, services - gaps)[1][WARM_UP:].mean()


def exact_wait(parameters):
    share, slow, fast = (parameters[name] for name in PARAMETERS)
    mean = share / slow + (1 - share) / fast
    second_moment = 2 * (share / slow**2 + (1 - share) / fast**2)
    return ARRIVAL_RATE * second_moment / (2 * (1 - ARRIVAL_RATE * mean))


def main():
    simulate = jax.jit(jax.value_and_grad(simulated_wait))
    runs = [simulate(PARAMETERS, key) for key in jax.random.split(jax.random.key(0), RUNS)]
    wait, slopes = jax.jit(jax.value_and_grad(exact_wait))(PARAMETERS)
    rows = {"mean wait": ([run[0] for run in runs], wait)}
    for name in PARAMETERS:
        rows[f"d / d {name}"] = [run[1][name] for run in runs], slopes[name]

    print(f"{'':18}{'simulated':>20}{'exact':>10}")
    for name, (estimates, exact) in rows.items():
        estimate, error = np.mean(estimates), np.std(estimates, ddof=1) / np.sqrt(RUNS)
        print(f"{name:18}{estimate:10.4f} +- {error:.4f}{exact:10.4f}")
        assert abs(estimate - exact) < 5 * error < 0.1 * abs(exact)


if __name__ == "__main__":
    main()
