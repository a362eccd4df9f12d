"""A law given by a table of its inverse cdf: the report's generic generator."""

from collections.abc import Iterator
from typing import ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import lax

from phjax._arrays import Array, ArrayInput, gather, is_traced, namespace, stop_gradient
from phjax._errors import Refusal
from phjax.bounded._interval import NUMBER
from phjax.linalg._floats import Scaled, Values
from phjax.models import Distribution
from phjax.models._form import Law
from phjax.models._lowering import Remainders, model_of, with_remainders
from phjax.models._model import names_swaps
from phjax.models._parameters import Parameter, Remainder, difference
from phjax.models._rounding import MOST_PRINTED, not_below_zero, scaled_to_one, within_rounding
from phjax.models._rules import Rule, enforce, finite, real_array, same_length


def _rank(lower: Array, upper: Array) -> Array:
    """A number that rises with the cdf and keeps the digits of both tails."""
    return namespace(lower, upper).where(lower <= upper, lower, 0.25 / upper)


def _piece(keys: Array, key: Array, side: str) -> Array:
    """The index of the piece that holds `key`, by bisection."""
    if namespace(keys, key) is np:
        found = np.searchsorted(keys, key, side)  # type: ignore[call-overload]
    else:
        found = jnp.searchsorted(keys, key, side, method="scan_unrolled")
    return namespace(found).clip(found - 1, 0, len(keys) - 2)


class Knots(Law):
    """The corners of the cdf's graph. Between two of them it is straight, or jumps."""

    x: Array
    lower: Array
    upper: Array
    masses: Array  # between neighbours
    ranks: Array

    def support(self) -> tuple[Array, Array]:
        return self.x[0], self.x[-1]

    def values(self, x: Array) -> Values:
        xp, i = namespace(self, x), _piece(self.x, x, "right")
        left, right = self.x[i], self.x[i + 1]
        jump = right == left
        pdf = xp.where(jump, 0, self.masses[i] / xp.where(jump, 1, right - left))
        cdf = xp.where(jump, self.lower[i + 1], self.lower[i] + (x - left) * pdf)
        return Values(Scaled(pdf), Scaled(cdf), Scaled(self.upper[i + 1] + (right - x) * pdf))

    @np.errstate(all="ignore")
    def quantile(self, lower: Array, upper: Array) -> Array:
        xp, i = namespace(self, lower), _piece(self.ranks, _rank(lower, upper), "left")
        left, right = gather(self.x, i), gather(self.x, i + 1)
        mass = xp.maximum(gather(self.masses, i), np.finfo(lower.dtype).tiny)
        from_left = left + (lower - gather(self.lower, i)) / mass * (right - left)
        from_right = right - (upper - gather(self.upper, i + 1)) / mass * (right - left)
        return xp.clip(xp.where(lower <= upper, from_left, from_right), left, right)

    def on_atom(self, x: Array) -> Array:
        find = namespace(self, x).searchsorted
        return find(self.x, x, "right") - find(self.x, x, "left") > 1

    def atom_position(self, x: Array) -> Array:
        return self.x[_piece(self.x, x, "left") + 1]

    def moment(self, k: int, centre: Array | float = 0.0) -> Array:
        left, right = self.x[:-1] - centre, self.x[1:] - centre
        # Over one piece, the mean of the terms left**j right**(k - j).
        terms = namespace(left).ones_like(left)
        for power in range(1, k + 1):
            terms = terms * right + left**power
        return (self.masses * terms).sum() / (k + 1)

    def moment_about(self, centre: Array | float, k: int) -> Array:
        return self.moment(k, centre)

    def stop_loss(self, d: Array) -> Array:
        xp, i = namespace(self, d), _piece(self.x, d, "right")
        areas = xp.diff(self.x) * (self.upper[:-1] + self.upper[1:]) / 2
        beyond = xp.append(areas[::-1].cumsum()[::-1], 0)[i + 1]
        return beyond + (self.x[i + 1] - d) * (self.values(d).sf.value() + self.upper[i + 1]) / 2

    def within(self, low: Array, high: Array) -> "Knots":
        xp, left, right = namespace(self, low), self.x[:-1], self.x[1:]
        x, jump = xp.where(self.x > high, high, xp.where(self.x < low, low, self.x)), left == right
        shares = xp.diff(x) / xp.where(jump, 1, right - left)
        masses = self.masses * xp.where(jump, (left > low) & (left <= high), shares)
        # The knots without mass on either side move onto the ends of those with some.
        first, last = xp.argmax(masses > 0), len(masses) - xp.argmax(masses[::-1] > 0)
        x = x[xp.clip(xp.arange(len(x)), first, last)] * xp.where(masses.sum() > 0, 1, np.nan)
        masses = masses / masses.sum()
        lower, upper = xp.append(0, masses.cumsum()), xp.append(masses[::-1].cumsum()[::-1], 0)
        return Knots(x, lower, upper, masses, _rank(*stop_gradient((lower, upper))))

    def variance(self) -> Array:
        return self.moment(2, self.moment(1))

    def why_no_table(self) -> str:
        return "it is a table already"


def _ascending(name: str, array: Array) -> Iterator[Rule]:
    yield from finite(name, array)
    rises = namespace(array).diff(array, prepend=array[:1]) >= 0
    yield Rule(rises, array, name + "{at} is {value}, below the entry before it; sort the table")


def _ends_at_one(probs: Array) -> Array:
    """Allowing for a running sum of rounded masses."""
    return within_rounding(probs, probs[-1] - 1, 1.0)


def _mend_cumulative(probs: Array, half: float) -> Array:
    probs = not_below_zero(probs, half)
    return scaled_to_one(probs, probs[-1], half) if half else probs


def _cumulative(name: str, array: Array) -> Iterator[Rule]:
    yield from finite(name, array)
    hint = ". It is a cdf: for density values use Tabulated.from_density"
    within = (array >= 0) & ((array <= 1) | _ends_at_one(array) & (array <= 1 + MOST_PRINTED))
    yield Rule(within, array, name + "{at} is {value}; it must lie in [0, 1]" + hint)
    for rule in _ascending(name, array):
        yield rule._replace(message=rule.message + hint)


class Tabulated(Distribution):
    """A law given by a table of its cdf, which is interpolated linearly.

    Args:
        probs: The cdf at each of `values`, ascending, of shape `(n,)`. It must end at 1 unless
            `nearest` is set. A repeated probability is a gap, and `probs[0]` is an atom.
        values: Ascending points, of shape `(n,)`. A repeated value is an atom.
        nearest: Whether a draw is instead the value whose probability lies nearest to a uniform
            variate. That law is discrete, so its `pdf` is 0, and draws have no gradient in `probs`.
        offset: A number added to every draw. The other arguments describe the draw before that.

    Raises:
        ValueError: If the lengths differ, a column descends, or `probs` leaves [0, 1] or ends too
            low.

    Example:
        >>> import phjax
        >>> round(float(phjax.bounded.Tabulated([0, 0.9, 1], [1, 2, 10]).mean()), 3)
        1.95
    """

    _PARAMETERS: ClassVar = {
        "probs": Parameter(1, _cumulative, _mend_cumulative),
        "values": Parameter(1, _ascending, time=True),
        "offset": NUMBER,
    }
    _STATIC = ("nearest",)
    probs: Array
    values: Array
    offset: Array
    nearest: bool

    @names_swaps
    def __init__(
        self,
        probs: ArrayInput,
        values: ArrayInput,
        *,
        nearest: bool = False,
        offset: ArrayInput = 0.0,
    ) -> None:
        if not isinstance(nearest, bool | np.bool_):
            raise Refusal(f"nearest is {nearest!r}; it must be True or False")
        self._build(probs=probs, values=values, offset=offset, nearest=bool(nearest))

    @classmethod
    def from_density(
        cls, x: Array, density: Array, *, nearest: bool = False, offset: ArrayInput = 0.0
    ) -> Self:
        """Build the table from values of a density.

        The trapezoid rule gives each step of `x` its mass, which is spread evenly over the step. So
        give a curved density many points.

        Args:
            x: Ascending points, of shape `(n,)`.
            density: The density at each, in any scale, of shape `(n,)`.
            nearest: Whether only the points `x` are drawn, as in the constructor.
            offset: A number added to every draw.

        Returns:
            A `Tabulated`.

        Raises:
            ValueError: If `x` descends, or the density is negative, not finite or without area.

        Example:
            >>> import phjax
            >>> phjax.bounded.Tabulated.from_density([0, 1, 2], [0, 3, 6]).probs.tolist()
            [0.0, 0.25, 1.0]
        """
        x, density = real_array("x", x, 1, time=True), real_array("density", density, 1)
        same_length(x=x, density=density)
        density = not_below_zero(density, 0.0, density.max())
        if not is_traced(x):
            x = x.astype(float)
            enforce(_ascending("x", x))
        if not is_traced(density):
            density = density.astype(float)
            enforce(finite("density", density))
            enforce([Rule(density >= 0, density, "density{at} is {value}; it cannot be negative")])
        xp = namespace(x, density)
        with np.errstate(all="ignore"):
            heights = xp.where(density >= 0, density, np.nan) / density.max()
            areas = xp.cumsum(xp.diff(x) * (heights[:-1] + heights[1:]))
        if xp is not np:
            # A parallel sum may step back by a rounding.
            areas = lax.cummax(areas)
        elif not (areas.size and areas[-1] > 0):
            raise Refusal("density has no area; it needs a positive value and two different x")
        probs = xp.concatenate([xp.zeros(1, areas.dtype), areas / areas[-1]])
        return cls(probs, x, nearest=nearest, offset=offset)

    @property
    def low(self) -> Array:
        """The first of `values`, before the offset.

        Example:
            >>> import phjax
            >>> float(phjax.bounded.Tabulated([0, 0.9, 1], [1, 2, 10]).low)
            1.0
        """
        return self.values[..., 0]

    @property
    def high(self) -> Array:
        """The last of `values`, before the offset.

        Example:
            >>> import phjax
            >>> float(phjax.bounded.Tabulated([0, 0.9, 1], [1, 2, 10]).high)
            10.0
        """
        return self.values[..., -1]

    def _check_shapes(self) -> None:
        same_length(probs=self.probs, values=self.values)

    def _rules(self, remainders: Remainders) -> Iterator[Rule]:
        if not self.nearest:
            message = "probs ends at {value}; it is a cdf, so it must end at 1. Divide it by that"
            yield Rule((self.probs[-1] >= 1) | _ends_at_one(self.probs), self.probs[-1], message)

    def _whole(self) -> Array:
        """What stands for a probability of 1, with any rounding in the table."""
        return namespace(self.probs).maximum(self.probs[-1], 1) if self.nearest else self.probs[-1]

    def _remainders(self) -> dict[str, Remainder]:
        return {"upper": difference(self._whole(), self.probs, 0.4)}

    def _form(self, remainders: Remainders) -> Knots:
        xp, x = namespace(self.probs), self.values + self.offset
        lower, upper = self.probs / self._whole(), remainders["upper"] / self._whole()
        zero, one = xp.zeros_like(x[:1]), xp.ones_like(x[:1])
        if self.nearest:
            x = xp.repeat(x, 2)[1:]
            lower, upper = (xp.repeat((p[:-1] + p[1:]) / 2, 2) for p in (lower, upper))
            lower, upper = xp.append(lower, one), xp.append(upper, zero)
        x, lower, upper = xp.append(x[:1], x), xp.append(zero, lower), xp.append(one, upper)
        masses = xp.where(lower[1:] < 0.5, xp.diff(lower), -xp.diff(upper))
        return Knots(x, lower, upper, masses, _rank(stop_gradient(lower), stop_gradient(upper)))


@model_of.register
def _tabulated(law: Knots) -> Tabulated:
    return with_remainders(Tabulated, {"upper": law.upper[1:]}, law.lower[1:], law.x[1:])
