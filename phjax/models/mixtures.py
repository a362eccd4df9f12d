"""Mixtures of Erlang and of exponential laws. Their functions never build a matrix."""

from collections.abc import Iterator
from functools import partial
from typing import Any, ClassVar

import numpy as np

from phjax.arrays import Array, constant, map_chunks, namespace, repeat, set_at
from phjax.linalg.floats import Scaled, Values
from phjax.linalg.gamma import gamma_values
from phjax.linalg.ladder import Chain
from phjax.linalg.roots import increasing_root
from phjax.models.base import Distribution
from phjax.models.matrix import (
    MatrixDistribution,
    generator,
    normalised,
    short_of_one,
    variance_of_means,
)
from phjax.models.model import PROBABILITIES, Parameter, Remainder, names_swaps
from phjax.models.rules import Rule, positive, same_length, whole_orders


class ErlangMixture(MatrixDistribution):
    _PARAMETERS: ClassVar = {"probs": PROBABILITIES, "rates": Parameter(1, positive)}
    probs: Array
    orders: tuple[int, ...]
    rates: Array

    alpha = property(partial(MatrixDistribution._dense_part, name="alpha"))
    A = property(partial(MatrixDistribution._dense_part, name="A"))

    @property
    def size(self) -> int:
        return sum(self.orders)

    def _remainders(self) -> tuple[Remainder, ...]:
        return (short_of_one(self.probs),)

    def _branches(self) -> tuple[Array, Array, Array, Array]:
        """probs, the atom, orders as floats, and rates."""
        orders = namespace(self.rates).asarray(np.array(self.orders, self.rates.dtype))
        return *normalised(self.probs, self._rest[0]), orders, self.rates

    def _entry(self) -> tuple[Array, Array]:
        probs, atom = self._branches()[:2]
        firsts = np.cumsum(self.orders) - self.orders
        return set_at(namespace(probs).zeros(self.size, probs.dtype), firsts, probs), atom

    def _atom(self) -> Array:
        return self._branches()[1]

    def _precision_rules(self, dtype: np.dtype) -> Iterator[Rule]:
        return iter(())

    def _dense(self) -> Chain:
        rates = self.rates[np.repeat(np.arange(len(self.orders)), self.orders)]
        last = np.isin(np.arange(self.size), np.cumsum(self.orders) - 1)
        moves = (rates * ~last)[:, None] * np.eye(self.size, k=1, dtype=bool)
        exits = rates * last
        return Chain(*self._entry(), generator(moves, exits), exits)

    def _moment(self, k: int) -> Array:
        probs, _, orders, rates = self._branches()
        return repeat(k, lambda i, terms: terms * ((orders + i) / rates), probs).sum()

    def _variance(self) -> Array:
        probs, atom, orders, rates = self._branches()
        means = orders / rates
        return (probs * means / rates).sum() + variance_of_means(probs, atom, means)

    def _laplace(self, s: Array) -> Array:
        probs, atom, orders, rates = self._branches()
        xp = namespace(s, rates)
        ratio = s[..., None] / rates
        beyond_pole = ratio.real < -1
        near = xp.exp(-orders * xp.log1p(xp.where(beyond_pole, 0, ratio)))
        far = xp.where(beyond_pole, 1 + ratio, 1) ** -orders
        return atom + (probs * xp.where(beyond_pole, far, near)).sum(-1)

    def _values(self, x: Array) -> Values:
        with np.errstate(all="ignore"):
            return map_chunks(self._flat_values, max(256, 2**14 // len(self.orders)), x)

    def _flat_values(self, x: Array) -> Values:
        xp = namespace(self.rates, x)
        probs, atom, orders, rates = (part[..., None] for part in self._branches())
        y = xp.minimum(rates * x, float(np.finfo(x.dtype).max) / 4)
        inside = y > 0
        safe = xp.where(inside, y, 1)
        if max(self.orders) == 1:
            log_pdf, log_cdf, sf = -safe, xp.log(-xp.expm1(-safe)), Scaled(1.0, -safe)
        else:
            log_pdf, log_cdf, sf = gamma_values(orders, safe)

        def mix(weights: Array, logs: Array, at_zero: Array, extra: Any = 0.0) -> Scaled:
            logs = xp.where(inside, logs, 0)
            least = xp.where(extra > 0, 0, -float(np.finfo(x.dtype).max))
            top = constant(xp.maximum(xp.where(weights > 0, logs, least).max(0), least))
            # A branch without weight may tower over the rest, and 0 * inf is NaN.
            shares = xp.exp(xp.minimum(logs - top, 60)) * xp.where(inside, 1, at_zero)
            return Scaled((weights * shares).sum(0) + extra * xp.exp(xp.minimum(-top, 60)), top)

        # At zero the first terms of each series give the values and their slopes.
        first, second = (orders == 1) * y, (orders == 2) * y
        return Values(
            mix(probs * rates, log_pdf, (orders == 1) - first + second),
            mix(probs, log_cdf, first, atom),
            mix(probs * xp.where(inside, sf.mantissa, 1), sf.log_scale, 1 - first),
        )

    def _quantile(self, lower: Array, upper: Array) -> Array:
        xp = namespace(self.rates, lower)
        probs, atom, orders, rates = self._branches()
        from_above = upper < lower
        on_atom = xp.where(from_above, upper >= probs.sum(), lower <= atom)

        def residual(x: Array, goal: Array, from_above: Array, on_atom: Array) -> Any:
            pdf, cdf, sf = self._values(x)
            log_tail = xp.where(from_above, sf.log(), cdf.log())
            error = xp.where(from_above, goal - log_tail, log_tail - goal)
            return xp.where(on_atom, 0, error), xp.exp(pdf.log() + xp.log(x) - log_tail)

        with np.errstate(all="ignore"):
            # Chernoff's bound: a branch outlasts y with probability below 2**order exp(-y / 2).
            high = 2 * ((orders / rates).max() - xp.log(upper) / rates.min())
            low = xp.full_like(high, np.finfo(high.dtype).tiny)
            data = xp.log(xp.minimum(lower, upper)), from_above, on_atom
            root = increasing_root(residual, low, high, self._guess(lower, upper), *data)
        return xp.where(on_atom, 0, root)

    def _guess(self, lower: Array, upper: Array) -> Array:
        xp = namespace(self.rates, lower)
        if xp is not np or lower.size < 1000:
            return xp.ones_like(lower) * self._moment(1)
        # On the host, a few of the quantiles give the others a close start.
        odds = np.log(lower / upper)
        few = np.argsort(odds, axis=None)[::20]
        found = self._quantile(lower.flat[few], upper.flat[few])
        return np.exp(np.interp(odds, odds.flat[few], np.log(found + 1e-300)))

    _inverse = _inverse_for_few = Distribution._inverse


class HyperErlang(ErlangMixture):
    """With probability `probs[i]`, a sum of `orders[i]` exponential stages of rate `rates[i]`."""

    _STATIC = ("orders",)

    @names_swaps
    def __init__(self, probs: Array, orders: Any, rates: Array) -> None:
        self._build(probs=probs, orders=whole_orders(orders), rates=rates)

    def _check_shapes(self) -> None:
        same_length(probs=self.probs, orders=self.orders, rates=self.rates)


class HyperExponential(ErlangMixture):
    """With probability `probs[i]`, an exponential of rate `rates[i]`."""

    @names_swaps
    def __init__(self, probs: Array, rates: Array) -> None:
        self._build(probs=probs, rates=rates)

    @property
    def orders(self) -> tuple[int, ...]:  # type: ignore[override]
        return (1,) * self.probs.shape[-1]

    def _check_shapes(self) -> None:
        same_length(probs=self.probs, rates=self.rates)
