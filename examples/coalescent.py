"""The coalescent.

docs/recipes/coalescent.md explains each step, and how to use your own data.
"""

from itertools import combinations

import jax
import matplotlib.pyplot as plt
import numpy as np

import phjax

observed = np.array([23, 3, 1, 1, 0, 1, 0])
n = len(observed) + 1

phases, mergers = [(1,) * n], []
for source, lineages in enumerate(phases):  # the list grows as new phases are met
    for i, j in combinations(range(len(lineages)), 2):
        rest = [size for k, size in enumerate(lineages) if k not in (i, j)]
        merged = tuple(sorted([*rest, lineages[i] + lineages[j]]))
        if rest and merged not in phases:
            phases.append(merged)
        mergers.append((source, phases.index(merged) if rest else None))

A = np.zeros((len(phases), len(phases)))
for source, target in mergers:
    A[source, source] -= 1
    if target is not None:
        A[source, target] += 1

carriers = np.arange(1, n)
rewards = [[lineages.count(i) for i in carriers] for lineages in phases]
branches = phjax.MultivariatePhaseType(np.eye(len(phases))[0], A, rewards)
np.testing.assert_allclose(branches.mean(), 2 / carriers, rtol=1e-4)

lengths = np.asarray(phjax.sample(jax.random.key(0), branches, 100_000), float)
shares = lengths / lengths.sum(axis=1, keepdims=True)
spectra = np.random.default_rng(0).multinomial(observed.sum(), shares)
print(f"chance of {observed[0]} or more singletons: {(spectra[:, 0] >= observed[0]).mean():.3f}")

figure, ax = plt.subplots(figsize=(7, 3.6), layout="constrained")
low, high = np.quantile(spectra, [0.05, 0.95], axis=0)
ax.bar(carriers, high - low, bottom=low, color="lightgrey", label="neutral, 5% to 95%")
ax.plot(carriers, spectra.mean(axis=0), "k_", markersize=20, label="neutral mean")
ax.plot(carriers, observed, "o", clip_on=False, label="observed")
ax.set(xlabel="sequences that carry the mutation", ylabel="mutations")
ax.legend()
figure.savefig("coalescent.png")
