"""A MAP/PH/1 queue by Lindley's recursion: what correlation in the arrivals does to the wait."""

import jax
import jax.numpy as jnp

import phjax

PATHS, CUSTOMERS, WARM_UP = 128, 20_000, 4_000


@jax.jit
def lindley(intervals, services):
    """The waits along each path. `intervals[j]` is the time from customer j to the next."""

    def next_wait(wait, slack):
        return jnp.maximum(wait - slack, 0), wait

    return jax.lax.scan(next_wait, jnp.zeros(len(intervals)), (intervals - services).T)[1].T


def mean_waits(key, process, service):
    """The mean wait on each of many independent paths."""
    arrival_key, service_key = jax.random.split(key)
    intervals = phjax.arrivals(arrival_key, process, CUSTOMERS, shape=(PATHS,)).intervals
    services = phjax.sample(service_key, service, (PATHS, CUSTOMERS))
    return lindley(intervals, services)[:, WARM_UP:].mean(axis=1)


def main():
    bursty = phjax.MarkovArrivalProcess([[-10.1, 0.1], [0.05, -1.05]], [[10, 0], [0, 1]])
    rate = float(bursty.rate())
    poisson = phjax.MarkovArrivalProcess([[-rate]], [[rate]])
    service = phjax.HyperErlang([0.9, 0.1], [2, 1], [20.0, 2.0])
    load = rate * float(service.mean())

    print(f"load {load:.2f}")
    for name, process in {"Poisson": poisson, "bursty": bursty}.items():
        waits = mean_waits(jax.random.key(0), process, service)
        print(f"{name:8} mean wait {waits.mean():.4f} +- {waits.std(ddof=1) / PATHS**0.5:.4f}")
    print(f"Pollaczek-Khinchine for Poisson: {rate * service.moment(2) / (2 * (1 - load)):.4f}")


if __name__ == "__main__":
    main()
