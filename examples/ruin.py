"""Claims and ruin.

docs/recipes/ruin.md explains each step, and how to use your own data.
"""

import jax
import numpy as np

import phjax
from phjax import compose

all_losses = np.random.default_rng(0).lognormal(1, 0.9, 5000)
np.savetxt("made_up.csv", all_losses[all_losses > 1], header="loss", comments="")

DEDUCTIBLE, CLAIMS_A_YEAR, LOADING = 1.0, 50, 0.25

losses = phjax.read_trace("made_up.csv", "loss")
loss = phjax.fit.phase_type(losses, size=4, entry=DEDUCTIBLE)
claim = compose.residual(loss, DEDUCTIBLE)
premium = (1 + LOADING) * CLAIMS_A_YEAR * claim.mean()
print(f"mean claim: data {losses.mean() - DEDUCTIBLE:.2f}, model {claim.mean():.2f}")
print(f"premium a year {premium:.0f}")

another_low = 1 / (1 + LOADING)
lows = phjax.DiscretePhaseType([another_low], [[another_low]])
deepest_fall = compose.compound(lows, compose.equilibrium(claim))
reserve = deepest_fall.isf(0.01)
print(f"reserve for a 1% chance of ruin {reserve:.0f}")

PATHS, CLAIMS = 20_000, 600
size_key, time_key = jax.random.split(jax.random.key(0))
paid = phjax.prepare(claim).sample(size_key, (PATHS, CLAIMS))
earned = premium * jax.random.exponential(time_key, (PATHS, CLAIMS)) / CLAIMS_A_YEAR
ruined = ((paid - earned).cumsum(axis=1).max(axis=1) > reserve).mean()

error = np.sqrt(0.01 * 0.99 / PATHS)
print(f"ruined in the simulation {ruined:.2%}, with a standard error of {error:.2%}")
assert abs(ruined - 0.01) < 4 * error
