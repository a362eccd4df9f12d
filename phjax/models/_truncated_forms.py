"""The forms of a law given that it falls in an interval."""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple, cast

import jax
import numpy as np
from jax.tree_util import Partial

from phjax._arrays import Array, Mask, Points, Scalar, abs, namespace, stop_gradient
from phjax._cache import cached
from phjax.linalg._floats import Scaled, Values, exponent_of, power_of_two, rounded_inwards
from phjax.linalg._gamma import gauss_legendre
from phjax.linalg._survivors import survivors
from phjax.models._derived import restarted
from phjax.models._form import Law
from phjax.models._integrals import area_above, moment_about, quantile_edges, refined
from phjax.models._matrix import MatrixLaw
from phjax.models._mixtures import ErlangMixture
from phjax.models._rules import Rule
from phjax.models._window import Window, mapped_quantile, solved_quantile

# Below these, a chain's cdf times a small uniform is beyond the floats, or beyond its series.
_LEAST_MASS = {"float32": 1e-20, "float64": 1e-160}
# The share of the mass that the difference of two tails may lose to rounding.
_LARGEST_LOSS = {"float32": 1e-3, "float64": 1e-7}
_MORE_DIGITS = {"float32": "phjax.prepare(model), float64, or ", "float64": ""}


class Tails(NamedTuple):
    cdf: Scaled
    sf: Scaled


class TruncatedLaw(Law):
    """`origin` plus a variate of `law`, given that the sum lies between `start` and `end`."""

    whole: Law  # before any cut
    law: Law
    origin: Array
    low: Array
    start: Array
    end: Array
    below: Tails  # of `law`, at the two cuts
    above: Tails

    def support(self) -> tuple[Array, Array]:
        return self.start, self.end

    def limits(self, dtype: np.dtype) -> Array:
        # Rounding must put no draw on `low`, nor past a `high` that was itself rounded up.
        xp, (start, end, low) = namespace(self), stop_gradient((self.start, self.end, self.low))
        after = xp.maximum(xp.nextafter(low, np.inf), low + np.finfo(low.dtype).tiny)
        last = xp.where(self.on_atom(end), end, xp.nextafter(end, start))
        return rounded_inwards(xp.stack([xp.maximum(start, after), last]), dtype)

    @cached
    def mass(self) -> Scaled:
        return _between(self.below, self.above)

    def rules(self) -> Iterator[Rule]:
        yield from self.whole.rules()
        some = (self.start < self.end) | (self.start == self.end) & self.whole.on_atom(self.end)
        message = "low < X <= high has no probability under this law, or less than floats hold"
        yield Rule(some & (self.mass().log() > -np.inf), self.low, message)
        yield from self._mass_rules(self.low.dtype)

    @np.errstate(all="ignore")
    def values(self, x: Points) -> Values:
        at, mass = self.law.values(x - self.origin), self.mass()
        cdf, sf = _between(self.below, at), _between(at, self.above)
        if namespace(self, x) is np:
            cdf = self._integrated(
                cdf, self.start, x, np.minimum(at.cdf.log(), self.below.sf.log())
            )
            sf = self._integrated(sf, x, self.end, np.minimum(self.above.cdf.log(), at.sf.log()))
        shares = (
            Scaled(part.mantissa / mass.mantissa, part.log_scale - mass.log_scale)
            for part in (at.pdf, cdf, sf)
        )
        return Values(*shares)

    def _integrated(self, mass: Scaled, left: Array, right: Array, log_tail: Array) -> Scaled:
        """Where `mass` is a difference that cancels, the integral of the density, if they agree."""
        mantissa, scale, left, right, log_tail = np.broadcast_arrays(*mass, left, right, log_tail)
        near, mantissa = mass.log() < log_tail - 4, mantissa.copy()
        if near.any():
            (nodes, weights), width = gauss_legendre(4), (right - left)[near]
            pdf = self.law.values(left[near] - self.origin + width * nodes[:, None]).pdf
            area = width * (weights @ pdf.over(Scaled(np.ones(()), scale[near])))
            noise = 64 * np.finfo(float).eps * ((1 - log_tail) * np.exp(log_tail - scale))[near]
            mantissa[near] = np.where(abs(area - mantissa[near]) < noise, area, mantissa[near])
        return Scaled(mantissa, scale)

    def window(self) -> Window:
        logs = self.below.cdf.log(), self.above.sf.log(), self.mass().log()
        return Window(self.origin, *self.support(), self.limits(self.start.dtype), *logs)

    def _invert(self, lower: Points, upper: Points) -> Points:
        inverse = Partial(type(self.law).quantile, self.law)
        return mapped_quantile(self.window(), inverse, lower, upper)

    @np.errstate(all="ignore")
    def quantile(self, lower: Points, upper: Points) -> Points:
        x = self._invert(lower, upper)
        if namespace(x) is not np:
            return x
        # Next to a cut, one Newton step restores the digits that a table is checked to.
        pdf, cdf, sf = (part.value() for part in self.values(x))
        step = np.where(lower < upper, lower - cdf, sf - upper) / pdf
        return self.window().clip(x + np.where(abs(step) < 1e-11 * abs(x), step, 0))

    def _in_plan(self) -> Window:
        """A plan from the host is rounded to JAX's float, which must not widen its limits."""
        return self.window()._replace(limits=self.limits(jax.dtypes.canonicalize_dtype(float)))

    def inverse(self, for_few: bool = False) -> Partial:
        return Partial(mapped_quantile, self._in_plan(), self.law.inverse(for_few))

    @cached
    def edges(self) -> Array:
        edges = quantile_edges(self, self.start)
        return refined(self, edges) if namespace(edges) is np else edges

    def moment(self, k: int) -> Array:
        return self.moment_about(0.0, k)

    def moment_about(self, centre: Scalar, k: int) -> Array:
        return moment_about(self, self.edges(), centre, k)

    def variance(self) -> Array:
        return self.moment_about(self.moment(1), 2)

    def stop_loss(self, d: Points) -> Points:
        return area_above(self, self.edges(), d)

    def on_atom(self, x: Points) -> Mask:
        return self.whole.on_atom(x) & (x > self.low)

    def atom_position(self, x: Points) -> Points:
        return self.whole.atom_position(x)

    def why_no_table(self) -> str | None:
        return self.law.why_no_table()

    def cancellation(self) -> float:
        return self.law.cancellation()

    def inversion_rules(self, dtype: np.dtype) -> Iterator[Rule]:
        yield from self.law.inversion_rules(dtype)
        yield from self._mass_rules(dtype)

    def evaluation_rules(self, dtype: np.dtype) -> Iterator[Rule]:
        yield from self.law.evaluation_rules(dtype)
        yield from self._mass_rules(dtype)

    def _mass_rules(self, dtype: np.dtype) -> Iterator[Rule]:
        return iter(())

    def fits(self, dtype: np.dtype) -> bool:
        """The host has the digits that rounding would take from the bounds and from far tails."""
        return False


class Narrowed(TruncatedLaw):
    """A family that holds its own truncations: `law` is the result already."""

    def moment_about(self, centre: Scalar, k: int) -> Array:
        return self.law.moment_about(centre, k)

    def stop_loss(self, d: Points) -> Points:
        return self.law.stop_loss(d)


class Aged(TruncatedLaw):
    """A chain that starts where its survivors are at `origin`, so only its upper end is cut."""

    def inverse(self, for_few: bool = False) -> Partial:
        inverse, window = self.law.inverse(for_few), self._in_plan()
        if namespace(self) is not np or window.log_mass < np.log(_LEAST_MASS["float32"]):
            # Levels this far below any uniform need all the terms of the ladder's series.
            inverse = Partial(inverse.func, cast(MatrixLaw, self.law).ladder(), *inverse.args[1:])
        return Partial(mapped_quantile, window, inverse)

    def _mass_rules(self, dtype: np.dtype) -> Iterator[Rule]:
        mass = self.mass().value()
        message = (
            f"the chain is absorbed between low and high with a chance of {{value}}, too little "
            f"for {dtype}; use {_MORE_DIGITS[dtype.name]}a HyperErlang, if the law is one"
        )
        yield Rule(mass > _LEAST_MASS[dtype.name], mass, message)


class Solved(TruncatedLaw):
    """A law whose tails are cheap at any depth, and have logarithms past underflow."""

    def _invert(self, lower: Points, upper: Points) -> Points:
        return solved_quantile(self.window(), self.law, lower, upper)

    def inverse(self, for_few: bool = False) -> Partial:
        return Partial(solved_quantile, self._in_plan(), self.law)

    def _mass_rules(self, dtype: np.dtype) -> Iterator[Rule]:
        xp = namespace(self)
        tail = xp.minimum(self.below.sf.log(), self.above.cdf.log())
        share = xp.exp(self.mass().log() - tail)
        message = (
            f"low < X <= high is a share of {{value}} of the law's tail there, too little for "
            f"{dtype}; use {_MORE_DIGITS[dtype.name]}the law as a PhaseType, if it is one"
        )
        loss = float(np.finfo(dtype).eps) * (1 - tail)
        yield Rule(loss < _LARGEST_LOSS[dtype.name] * share, share, message)


def truncated(whole: Law, low: Array, high: Array) -> TruncatedLaw:
    """The form of `whole` given low < X <= high. Either bound may be infinite."""
    xp = namespace(whole, low, high)
    origin = xp.zeros_like(low)
    kind: type[TruncatedLaw]
    if law := whole.within(low, high):
        kind = Narrowed
    elif isinstance(whole, MatrixLaw) and not isinstance(whole, ErlangMixture):
        origin = xp.where(low >= 0, low, 0)
        kind, law = Aged, _aged(whole, origin, low >= 0)
    else:
        kind, law = Solved, whole
    first, last = (origin + end for end in law.support())
    cuts = xp.stack([(low >= first) & (kind is Solved), (high < last) & (kind is not Narrowed)])
    start, end = xp.where(cuts[0], low, first), xp.where(cuts[1], high, last)
    if kind is Narrowed:
        at = Values(*[Scaled(xp.zeros(2, low.dtype))] * 3)
    else:
        # An end that is not cut may be infinite, or a pole.
        inner = xp.where(last < np.inf, (first + last) / 2, first)
        points = xp.where(cuts, xp.stack([start, end]), stop_gradient(inner))
        at = law.values(xp.where((points < first) | (points > last), first, points) - origin)
    below, above = (_at_cut(at, cuts[side], side) for side in (0, 1))
    return kind(whole, law, origin, low, start, end, below, above)


def _aged(law: MatrixLaw, age: Array, cut: Array) -> MatrixLaw:
    xp = namespace(law, age)
    if xp is np and not cut:
        return law
    alpha = xp.where(cut, survivors(law.chain(), age), law.start())
    return restarted(law, xp.where(cut, 0, law.atom), alpha)


def _at_cut(at: Values, cut: Array, side: int) -> Tails:
    """Entry `side` of `at`; but without a cut, the tails beyond that end of the law."""
    xp = namespace(at)

    def pick(part: Scaled, beyond: int) -> Scaled:
        mantissa, log_scale = (both[side] for both in xp.broadcast_arrays(*part))
        return Scaled(xp.where(cut, mantissa, beyond), xp.where(cut, log_scale, 0))

    return Tails(pick(at.cdf, side), pick(at.sf, 1 - side))


def _between(left: Tails | Values, right: Tails | Values) -> Scaled:
    """The probability between two points, as the difference of the smaller tails."""
    xp = namespace(left, right)
    choose = partial(jax.tree.map, partial(xp.where, right.cdf.log() < left.sf.log()))
    larger, smaller = _lifted(choose(right.cdf, left.sf)), _lifted(choose(left.cdf, right.sf))
    gap = xp.where(smaller.log_scale > -np.inf, smaller.log_scale - larger.log_scale, -np.inf)
    rest = larger.mantissa - smaller.mantissa * xp.exp(xp.minimum(gap, 60))
    return _lifted(Scaled(xp.where(rest < 0, 0, rest), larger.log_scale))


def _lifted(number: Scaled) -> Scaled:
    """The same number with a mantissa that is zero or far from underflow."""
    xp, mantissa = namespace(number), number.mantissa
    shift = xp.where((mantissa > 0) & (mantissa < 1e-6), exponent_of(abs(mantissa)), 0)
    return Scaled(mantissa * power_of_two(-shift), number.log_scale + shift * float(np.log(2)))
