"""The life of a system from censored data.

docs/recipes/system_life.md explains each step, and how to use your own data.
"""

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy import stats

import phjax
from phjax import compose

rng = np.random.default_rng(0)
life, watched = 8 * rng.weibull(1.8, 600), rng.uniform(2, 16, 600)
pd.DataFrame({"years": life.clip(max=watched), "failed": life <= watched}).to_csv("made_up.csv")

records = pd.read_csv("made_up.csv")
years, running = records["years"].to_numpy(), records["failed"].to_numpy(float) == 0
pump = phjax.fit.phase_type(years, size=4, censored=running)

valve = phjax.fit.mean_variance(30, 450)
station = compose.minimum(compose.order_statistic(2, pump, pump, pump), valve)
print(f"mean life {station.mean():.2f} years; 10% have failed by {station.ppf(0.1):.2f}")
print(f"a station that works at 5 years has {compose.residual(station, 5).mean():.2f} left")

lives = phjax.prepare(station).sample(jax.random.key(0), 100_000)
print(f"mean of the simulated lives {lives.mean():.2f}")

t = np.linspace(0, years.max(), 200)
figure, ax = plt.subplots(figsize=(7, 3.6), layout="constrained")
stats.ecdf(stats.CensoredData.right_censored(years, running)).sf.plot(ax, label="pump records")
ax.plot(t, pump.sf(t), label="fitted pump")
ax.plot(t, station.sf(t), label="station")
ax.set(xlabel="years", ylabel="share still working", xlim=(0, years.max()))
ax.legend()
figure.savefig("system_life.png")
