"""Mixtures of Erlang and of exponential laws. Their functions never build a matrix."""

from collections.abc import Iterator
from dataclasses import field
from math import perm
from typing import Any, ClassVar

import numpy as np
from jax.tree_util import Partial

from phjax._arrays import (
    Array,
    ArrayInput,
    Matrix,
    Scalar,
    Vector,
    map_chunks,
    namespace,
    repeat,
    set_at,
    stop_gradient,
)
from phjax.linalg._floats import Scaled, Values
from phjax.linalg._gamma import gamma_values
from phjax.linalg._roots import increasing_root
from phjax.models._distribution import MatrixDistribution, dense_alpha, dense_matrix
from phjax.models._form import STATIC, Law
from phjax.models._lowering import Remainders, model_of, with_remainders
from phjax.models._matrix import MarkovianLaw, variance_of_means
from phjax.models._model import names_swaps
from phjax.models._parameters import PROBABILITIES, RATES, Remainder, normalised, short_of_one
from phjax.models._rules import Rule, same_length, whole_orders

_FEW_BRANCHES = 16


class ErlangMixture(MarkovianLaw):
    probs: Vector
    rates: Vector
    orders: tuple[int, ...] = field(metadata=STATIC)

    @property
    def size(self) -> int:
        return sum(self.orders)

    def branches(self) -> tuple[Vector, Array, Vector, Vector]:
        """probs, the atom, orders as floats, and rates."""
        orders = namespace(self.rates).asarray(np.array(self.orders, self.rates.dtype))
        return self.probs, self.atom, orders, self.rates

    def start(self) -> Vector:
        firsts = np.cumsum(self.orders) - self.orders
        return set_at(namespace(self).zeros(self.size, self.probs.dtype), firsts, self.probs)

    def transitions(self) -> tuple[Matrix, Vector]:
        rates = self.rates[np.repeat(np.arange(len(self.orders)), self.orders)]
        last = np.isin(np.arange(self.size), np.cumsum(self.orders) - 1)
        return (rates * ~last)[:, None] * np.eye(self.size, k=1, dtype=bool), rates * last

    def inversion_rules(self, dtype: np.dtype) -> Iterator[Rule]:
        return iter(())

    def inverse(self, for_few: bool = False) -> Partial:
        return Law.inverse(self)

    def moment(self, k: int) -> Array:
        probs, _, orders, rates = self.branches()
        return repeat(k, lambda i, terms: terms * ((orders + i) / rates), probs).sum()

    def variance(self) -> Array:
        probs, atom, orders, rates = self.branches()
        means = orders / rates
        return (probs * means / rates).sum() + variance_of_means(probs, atom, means)

    def moment_about(self, centre: Scalar, k: int) -> Array:
        probs, atom, orders, rates = self.branches()
        # Moments from cumulants: the j-th of a branch is (j - 1)! orders / rates**j.
        cumulants = [orders / rates - centre, *(orders / rates**j for j in range(2, k + 1))]
        moments: list[Scalar] = [1.0]
        for n in range(k):
            moments.append(sum(perm(n, j) * cumulants[j] * moments[n - j] for j in range(n + 1)))
        return (probs * moments[k]).sum() + atom * (-centre) ** k

    def stop_loss(self, d: Array) -> Array:
        xp = namespace(self, d)
        probs, _, orders, rates = (part[..., None] for part in self.branches())

        def of_flat(d: Array) -> Array:
            y = xp.minimum(rates * d, float(np.finfo(d.dtype).max) / 4)
            log_pdf, _, sf = gamma_values(orders, xp.where(y > 0, y, 1))
            beyond = xp.maximum((orders - y) * sf.value() + y * xp.exp(log_pdf), 0)
            return (probs / rates * xp.where(y > 0, beyond, orders - y)).sum(0)

        return map_chunks(of_flat, max(256, 2**14 // len(self.orders)), d)

    def laplace(self, s: Array) -> Array:
        probs, atom, orders, rates = self.branches()
        xp = namespace(s, rates)
        ratio = s[..., None] / rates
        beyond_pole = ratio.real < -1
        near = xp.exp(-orders * xp.log1p(xp.where(beyond_pole, 0, ratio)))
        far = xp.where(beyond_pole, 1 + ratio, 1) ** -orders
        return atom + (probs * xp.where(beyond_pole, far, near)).sum(-1)

    @np.errstate(all="ignore")
    def values(self, x: Array) -> Values:
        return map_chunks(self._flat_values, max(256, 2**14 // len(self.orders)), x)

    def _flat_values(self, x: Array) -> Values:
        xp = namespace(self.rates, x)
        probs, below, orders, rates = (part[..., None] for part in self.branches())
        above: Scalar = 0.0
        if xp is np and len(self.orders) > _FEW_BRANCHES:
            probs, orders, rates, below, above = self._branches_near(x)
        y = xp.minimum(rates * x, float(np.finfo(x.dtype).max) / 4)
        inside = y > 0
        safe = xp.where(inside, y, 1)
        if max(self.orders) == 1:
            log_pdf, log_cdf, sf = (
                -safe,
                xp.log(-xp.expm1(-safe)),
                Scaled(xp.ones((), x.dtype), -safe),
            )
        else:
            log_pdf, log_cdf, sf = gamma_values(orders, safe)

        def mix(weights: Array, logs: Scalar, at_zero: Array, extra: Any = 0.0) -> Scaled:
            logs = xp.where(inside, logs, 0)
            least = xp.where(extra > 0, 0, -float(np.finfo(x.dtype).max))
            top = stop_gradient(xp.maximum(xp.where(weights > 0, logs, least).max(0), least))
            # A branch without weight may tower over the rest, and 0 * inf is NaN.
            shares = xp.exp(xp.minimum(logs - top, 60)) * xp.where(inside, 1, at_zero)
            return Scaled((weights * shares).sum(0) + extra * xp.exp(xp.minimum(-top, 60)), top)

        # At zero the first terms of each series give the values and their slopes.
        first, second = (orders == 1) * y, (orders == 2) * y
        return Values(
            mix(probs * rates, log_pdf, (orders == 1) - first + second),
            mix(probs, log_cdf, first, below),
            mix(probs * xp.where(inside, sf.mantissa, 1), sf.log_scale, 1 - first, above),
        )

    def _branches_near(self, x: Array) -> tuple[Array, ...]:
        """The branches that matter at each point, and the mass of the rest below and above it.

        Without this, the set-up of a table grows with the square of the number of peaks.
        """
        probs, atom, orders, rates = (part[..., None] for part in self.branches())
        floats = np.finfo(x.dtype)
        y = np.minimum(rates * x, floats.max / 4)
        log_ratio = np.log(rates / orders) + np.log(np.clip(x, floats.tiny, floats.max))
        # Chernoff's bound on the smaller tail. That tail and x pdf(x) lie within the margin of it.
        bound = np.log(probs) + orders * (1 + log_ratio) - y
        top = bound.max(0)
        count = (bound >= top - 100 - np.log1p(np.abs(top))).sum(0).max(initial=1)
        near = np.argpartition(-bound, count - 1, axis=0)[:count]
        rest = np.repeat(probs, x.size, axis=1)
        np.put_along_axis(rest, near, 0, axis=0)
        below, above = (rest * (y > orders)).sum(0), (rest * (y <= orders)).sum(0)
        return probs[near, 0], orders[near, 0], rates[near, 0], atom + below, above

    def quantile(self, lower: Array, upper: Array) -> Array:
        xp = namespace(self.rates, lower)
        probs, atom, orders, rates = self.branches()
        from_above = upper < lower
        on_atom = xp.where(from_above, upper >= probs.sum(), lower <= atom)

        def residual(x: Array, goal: Array, from_above: Array, on_atom: Array) -> Any:
            pdf, cdf, sf = self.values(x)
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
            return xp.ones_like(lower) * self.moment(1)
        # On the host, a few of the quantiles give the others a close start.
        odds = np.log(lower / upper)
        few = np.argsort(odds, axis=None)[::20]
        found = self.quantile(lower.take(few), upper.take(few))
        return np.exp(np.interp(odds, odds.flat[few], np.log(found + 1e-300)))


class _Mixture(MatrixDistribution):
    _PARAMETERS: ClassVar = {"probs": PROBABILITIES, "rates": RATES}
    probs: Vector
    orders: tuple[int, ...]
    rates: Vector

    alpha, A = property(dense_alpha), property(dense_matrix)

    @property
    def size(self) -> int:
        return sum(self.orders)

    def _remainders(self) -> dict[str, Remainder]:
        return {"atom": short_of_one(self.probs)}

    def _form(self, remainders: Remainders) -> ErlangMixture:
        return ErlangMixture(*normalised(self.probs, remainders["atom"]), self.rates, self.orders)


class HyperErlang(_Mixture):
    """A mixture of Erlang laws: one branch is chosen, and its exponential stages are added up.

    With one branch it is an Erlang law: SciPy's `erlang(k, scale=s)` is `HyperErlang([1], [k], [1 /
    s])`.

    Args:
        probs: The probabilities of the branches, of shape `(branches,)`. What they lack to sum to 1
            is the chance of an exact zero.
        orders: The number of stages in each branch: whole numbers from 1 to 1e9, never traced.
        rates: The rate of each stage of a branch, of shape `(branches,)`.

    Raises:
        ValueError: If the lengths differ, a rate is not positive, an order is not whole, or `probs`
            has a negative entry or sums to more than 1.

    Example:
        >>> import phjax
        >>> law = phjax.HyperErlang([0.4, 0.6], orders=[1, 3], rates=[1, 2])
        >>> law.size, round(float(law.mean()), 3)
        (4, 1.3)
    """

    _STATIC = ("orders",)

    @names_swaps
    def __init__(self, probs: ArrayInput, orders: ArrayInput, rates: ArrayInput) -> None:
        self._build(probs=probs, orders=whole_orders(orders), rates=rates)

    def _check_shapes(self) -> None:
        same_length(probs=self.probs, orders=self.orders, rates=self.rates)


class HyperExponential(_Mixture):
    """A mixture of exponential laws, for times that vary more than an exponential does.

    Args:
        probs: The probabilities of the branches, of shape `(n,)`. What they lack to sum to 1 is the
            chance of an exact zero.
        rates: The rate of each branch, which is 1 over its mean, of shape `(n,)`.

    Raises:
        ValueError: If the lengths differ, a rate is not positive, or `probs` has a negative entry
            or sums to more than 1.

    Example:
        >>> import phjax
        >>> round(float(phjax.HyperExponential([0.9, 0.1], [1, 0.1]).mean()), 3)
        1.9
    """

    @names_swaps
    def __init__(self, probs: ArrayInput, rates: ArrayInput) -> None:
        self._build(probs=probs, rates=rates)

    @property
    def orders(self) -> tuple[int, ...]:  # type: ignore[override]
        """A 1 for each branch, so that the law can be read as a `HyperErlang`.

        Example:
            >>> import phjax
            >>> phjax.HyperExponential([0.9, 0.1], [1, 0.1]).orders
            (1, 1)
        """
        return (1,) * self.probs.shape[-1]

    def _check_shapes(self) -> None:
        same_length(probs=self.probs, rates=self.rates)


@model_of.register
def _mixture(law: ErlangMixture) -> HyperErlang | HyperExponential:
    if max(law.orders) == 1:
        return with_remainders(HyperExponential, {"atom": law.atom}, law.probs, law.rates)
    return with_remainders(HyperErlang, {"atom": law.atom}, law.probs, law.orders, law.rates)
