"""The survival function of censored, weighted or truncated data, estimated with no model."""

from typing import NamedTuple

import numpy as np

from phjax._errors import Refusal
from phjax.fit._types import Floats, Indices, sums_by
from phjax.models import Distribution
from phjax.plot._canvas import Axes
from phjax.plot._law import HostLaw

_MOST_STEPS, _LEAST_CHANGE = 2000, 1e-7


class Survival(NamedTuple):
    """P(X > x) at each of `times`. With an `entry`, it is given that X exceeds that."""

    name: str
    times: Floats
    chances: Floats
    entry: float
    last: float  # how far the data reach

    @classmethod
    def of(cls, lower: Floats, upper: Floats, entry: Floats, weights: Floats) -> "Survival":
        lower, upper, entry, weights = (x[weights > 0] for x in (lower, upper, entry, weights))
        times = np.unique(upper[upper < np.inf])
        if not times.size:
            raise Refusal("all the times are censored, so there is no curve to compare")
        # Slot i is times[i], and the last slot is all that lies beyond. Ends are exclusive.
        first = np.where(
            lower == upper, times.searchsorted(lower), times.searchsorted(lower, "right")
        )
        end = times.searchsorted(upper) + 1
        # An exact time may equal its entry, as a loss equals its deductible.
        seen = np.minimum(np.where(entry > 0, times.searchsorted(entry, "right"), 0), first)
        slots, reach = len(times) + 1, max(lower.max(), times[-1])

        def covering(starts: Indices, ends: Indices, amounts: Floats) -> Floats:
            steps = np.append(amounts, -amounts)
            return np.cumsum(sums_by(np.append(starts, ends), steps, slots + 1))[:slots]

        if ((lower == upper) | (upper == np.inf)).all():
            exact = lower == upper
            at_risk = covering(seen, first + exact, weights)[:-1]
            hazards = sums_by(first[exact], weights[exact], len(times)) / at_risk
            chances = np.cumprod(np.maximum(1 - hazards, 0), dtype=np.float64)
            return cls("Kaplan-Meier", times, chances, entry.min(), reach)

        masses = np.full(slots, 1 / slots)
        for _ in range(_MOST_STEPS):  # Turnbull's EM, in which a truncated time brings its ghosts.
            beyond = np.append(np.cumsum(masses[::-1])[::-1], 0)
            inside = weights / np.maximum(beyond[first] - beyond[end], 1e-15)
            factors = covering(first, end, inside) + covering(
                0 * seen, seen, weights / beyond[seen]
            )
            before, masses = masses, masses * np.maximum(factors, 0) / (masses @ factors)
            if abs(masses - before).max() < _LEAST_CHANGE:
                break
        return cls("Turnbull", times, np.cumsum(masses[::-1])[-2::-1], entry.min(), reach)

    def of_model(self, model: Distribution, x: Floats) -> Floats:
        logs = HostLaw(model).log_values(np.append(x, self.entry))[2]
        return np.exp(logs[:-1] - (logs[-1] if self.entry else 0))

    def draw(self, model: Distribution, ax: Axes, log: bool) -> None:
        x, y = np.hstack([self.entry, self.times, self.last]), np.hstack([1, self.chances])
        ax.step(x, np.append(y, y[-1]), where="post", color="0.6", linewidth=3, label=self.name)
        x = np.union1d(np.linspace(self.entry, self.last, 400), x[:: len(x) // 200 + 1])
        ax.plot(x, self.of_model(model, x), label="model")
        ax.set(xlabel="x", ylabel=f"P(X > x | X > {self.entry:.4g})" if self.entry else "P(X > x)")
        if log:
            ax.set(yscale="log", ylim=(y[y > 1e-12].min() / 2, 1.2))
        ax.legend(frameon=False)
