"""Draw the measured densities of Hummel and Weiss's report "Random Generators".

python examples/bounded_figures.py [OUTPUT.png]
"""

import sys

import jax
import numpy as np
from matplotlib.figure import Figure
from scipy import stats

import phjax
from phjax import bounded

grid = np.linspace(0, 10, 1001)
two_peaks = stats.norm.pdf(grid, 3, 0.5) + stats.norm.pdf(grid, 6, 1)
FIGURES = {
    "1: uniform": [bounded.Uniform(0, 10)],
    "3: exponential, mean 2": [bounded.Exponential(0, 10, mean=2)],
    "5: normal, loc 0.3, scale 0.06": [bounded.Normal(0.2, 0.5, loc=0.3, scale=0.06)],
    "7: gamma, means 2.8 and 6.2": [bounded.Gamma(2, 7, mean=2.8), bounded.Gamma(2, 7, mean=6.2)],
    "9: Weibull, mean 7": [bounded.Weibull(0, 10, mean=7)],
    "10: tabulated, two normal peaks": [bounded.Tabulated.from_density(grid, two_peaks)],
}

figure = Figure(figsize=(12, 6.5), layout="constrained")
for axes, (title, models) in zip(figure.subplots(2, 3).flat, FIGURES.items(), strict=True):
    for model in models:
        draws = np.asarray(phjax.prepare(model).sample(jax.random.key(0), (200_000,)))
        x = np.linspace(model.low, model.high, 401)
        axes.hist(draws, bins=x[::4], density=True, alpha=0.6)
        axes.plot(x, model.pdf(x), color="black", linewidth=1)
        print(f"Figure {title}: mean {model.mean():.4f}, drawn {draws.mean():.4f}")
    axes.set(title=f"Figure {title}", xlabel="x", ylabel="density")
figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "bounded_figures.png")
