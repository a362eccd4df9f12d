"""Synthetic traffic from a trace.

docs/recipes/traffic.md explains each step, and how to use your own data.
"""

import jax
import matplotlib.pyplot as plt
import numpy as np

import phjax

rng = np.random.default_rng(0)
rates = np.repeat(rng.choice([4, 10, 40], 1000), rng.geometric(1 / 50, 1000))
np.savetxt("made_up.csv", np.cumsum(rng.exponential(1 / rates)), header="time", comments="")

gaps = phjax.read_trace("made_up.csv", "time", timestamps=True)
process = phjax.fit.arrival_process(gaps, size=16, match="bursts")
phjax.save(process, "traffic.json")

key = jax.random.key(0)
times, _ = phjax.arrival_times(key, process, until=3600)
np.savetxt("synthetic.csv", times, fmt="%.6f")
print(f"arrivals a second: trace {1 / gaps.mean():.1f}, model {process.rate():.1f}")


def waits(gaps, service):
    backlog = np.cumsum(service - np.asarray(gaps, float))
    return backlog - np.minimum.accumulate(np.minimum(backlog, 0))


sources = {
    "trace": gaps,
    "fitted process": phjax.arrivals(key, process, 500_000).intervals,
    "shuffled trace": np.random.default_rng(1).permutation(gaps),
}
figure, ax = plt.subplots(figsize=(7, 3.6), layout="constrained")
for name, intervals in sources.items():
    wait = waits(intervals, service=0.6 * gaps.mean())
    ax.ecdf(wait, complementary=True, label=name)
    print(f"mean wait, {name}: {wait.mean():.2f}")
ax.set(xlabel="wait (seconds)", ylabel="share that waits longer", yscale="log", ylim=(1e-3, 1))
ax.legend(loc="upper right")
figure.savefig("traffic.png")
