"""The quantiles of a truncated law, from those of the whole law or from its tails."""

from typing import NamedTuple

import numpy as np
from jax.tree_util import Partial

from phjax._arrays import Array, Points, abs, namespace
from phjax.linalg._roots import increasing_root
from phjax.models._form import Law


class Window(NamedTuple):
    """The part of a law that is kept. The law is that of x - `origin`."""

    origin: Array
    start: Array
    end: Array
    limits: Array  # the first and the last float that may be drawn
    log_below: Array  # of the probability that is cut off on each side, and of what is left
    log_above: Array
    log_mass: Array

    def clip(self, x: Points) -> Points:
        return namespace(self, x).clip(x, self.limits[0], self.limits[1])


def mapped_quantile(window: Window, inverse: Partial, lower: Points, upper: Points) -> Points:
    """Where nothing is cut off below, and the mass is far above underflow."""
    xp = namespace(window, lower)
    mass, above = xp.exp(window.log_mass), xp.exp(window.log_above)
    return window.clip(window.origin + inverse(lower * mass, above + upper * mass))


@np.errstate(all="ignore")
def solved_quantile(window: Window, law: Law, lower: Points, upper: Points) -> Points:
    """By Newton's method on the logarithm of the law's smaller tail, which cannot underflow."""
    xp, info = namespace(window, lower), np.finfo(lower.dtype)
    log_cdf = xp.logaddexp(window.log_below, xp.log(lower) + window.log_mass)
    log_sf = xp.logaddexp(window.log_above, xp.log(upper) + window.log_mass)
    start = law.values(window.start[None])
    from_above = log_sf < log_cdf
    at_start = xp.where(from_above, log_sf >= start.sf.log(), log_cdf <= start.cdf.log())
    on_atom = at_start & (window.log_below == -np.inf)

    def residual(y: Array, goal: Array, from_above: Array, on_atom: Array) -> tuple[Array, Array]:
        pdf, cdf, sf = law.values(xp.minimum(window.start + y, window.end))
        log_tail = xp.where(from_above, sf.log(), cdf.log())
        error = xp.where(from_above, goal - log_tail, log_tail - goal)
        rate = xp.exp(pdf.log() - log_tail)
        # Close to the start, y has digits that neither x nor the logarithm can tell apart.
        unresolved = abs(error) <= info.eps * xp.maximum(abs(goal), abs(window.start) * rate)
        return xp.where(on_atom | (unresolved & (abs(error) < 1)), 0, error), rate * y

    # The guess has the hazard rate of the start for ever.
    guess = (start.sf.log() - log_sf) / start.pdf.over(start.sf)
    longest = xp.minimum(window.end - window.start, float(info.max) ** 0.9) + xp.zeros_like(lower)
    usable = (guess > 0) & (guess < longest)
    guess = xp.where(usable, guess, xp.minimum(longest / 2, 1 + abs(window.start)))
    data = xp.minimum(log_cdf, log_sf), from_above, on_atom
    y = increasing_root(residual, xp.full_like(lower, info.tiny), longest, guess, *data)
    return window.clip(window.start + xp.where(on_atom, 0, y))
