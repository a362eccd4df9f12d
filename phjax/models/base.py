"""The functions of every distribution, named and behaving as in scipy.stats."""

import operator
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jax.typing import ArrayLike

from phjax.arrays import Array, compiled, default_float, is_traced, namespace
from phjax.linalg.floats import Values
from phjax.measured import in_seconds
from phjax.models.model import Model, nan_unless, on_host, settle
from phjax.models.pointwise import at_points, log_tail
from phjax.models.rules import Rule

LARGEST_MOMENT = 1000


class Distribution(Model):
    """A law on the real line. All its functions work under `jit`, `vmap` and `grad`.

    Subclasses supply the hooks below, for NumPy and for JAX arrays; see `Model`.
    """

    def _support(self) -> tuple[Array, Array]:
        return 0.0, np.inf

    def _values(self, x: Array) -> Values:
        """At finite x within the support. Differentiable."""
        raise NotImplementedError

    def _quantile(self, lower: Array, upper: Array) -> Array:
        """The x with cdf `lower` and sf `upper`, both positive. Never differentiated.

        The two sum to 1, and the smaller is the accurate one.
        """
        raise NotImplementedError

    def _moment(self, k: int) -> Array:
        """For k >= 1."""
        raise NotImplementedError

    def _mass(self) -> Array:
        return namespace(self).ones(())

    def _variance(self) -> Array:
        return self._moment(2) - self._moment(1) ** 2

    def _inverse(self) -> Partial:
        """`_quantile` for flat arrays, with what does not depend on them done beforehand."""
        return Partial(type(self)._quantile, self)

    def _inverse_for_few(self) -> Partial:
        """`_inverse` without what only many points repay."""
        return self._inverse()

    def _on_atom(self, x: Array) -> Array:
        """Which quantiles move with `_atom_position` rather than with the cdf."""
        return jnp.zeros(x.shape, bool)

    def _atom_position(self, x: Array) -> Array:
        """Where x is on an atom or at an end, that point as a function of the parameters."""
        return jnp.zeros_like(x)

    def _no_table(self) -> str | None:
        """Why a fitted inverse cdf does not suit this law, if it does not."""
        return None

    def _cancellation(self) -> float:
        """The size of the signed terms that cancel in the cdf near zero. Host only."""
        return 0.0

    def _evaluation_rules(self, dtype: np.dtype) -> Iterator[Rule]:
        """Whether `_values` and `_quantile` keep their digits in `dtype`."""
        return iter(())

    def _deviation(self) -> Array:
        return self._variance() ** 0.5

    def _log_values(self, x: Array) -> tuple[Array, Array, Array]:
        """logpdf, logcdf and logsf."""
        with np.errstate(all="ignore"):
            pdf, cdf, sf = self._values(x)
            return pdf.log(), log_tail(cdf, sf), log_tail(sf, cdf)

    def pdf(self, x: ArrayLike) -> jax.Array:
        """The density. An atom at zero is not part of it."""
        return self._at("pdf", x)

    def logpdf(self, x: ArrayLike) -> jax.Array:
        return self._at("logpdf", x)

    def cdf(self, x: ArrayLike) -> jax.Array:
        return self._at("cdf", x)

    def logcdf(self, x: ArrayLike) -> jax.Array:
        return self._at("logcdf", x)

    def sf(self, x: ArrayLike) -> jax.Array:
        """P(X > x), accurate relative to its own size."""
        return self._at("sf", x)

    def logsf(self, x: ArrayLike) -> jax.Array:
        return self._at("logsf", x)

    def hazard(self, x: ArrayLike) -> jax.Array:
        """pdf / sf, also where both underflow."""
        return self._at("hazard", x)

    def ppf(self, q: ArrayLike) -> jax.Array:
        """The least x whose cdf reaches q; NaN for q outside [0, 1]."""
        return self._at_level(q, False)

    def isf(self, q: ArrayLike) -> jax.Array:
        """The least x whose sf falls to q. Use it rather than `ppf` in the upper tail."""
        return self._at_level(q, True)

    def moment(self, k: Any) -> jax.Array:
        """The raw moment E[X**k], for a whole k."""
        whole = isinstance(k, float) and k.is_integer()
        try:
            order = operator.index(int(k) if whole else k)
        except TypeError:
            order = -1
        if not 0 <= order <= LARGEST_MOMENT:
            raise ValueError(f"k must be a whole number from 0 to {LARGEST_MOMENT}; got {k!r}")
        return summarise(self, "_moment", order) if order else summarise(self, "_mass")

    def mean(self) -> jax.Array:
        return self.moment(1)

    def var(self) -> jax.Array:
        return summarise(self, "_variance")

    def std(self) -> jax.Array:
        return summarise(self, "_deviation")

    def _at(self, function: str, x: ArrayLike) -> jax.Array:
        return at_points(self, function, False, real_points("x", in_seconds("x", x), None))

    def _at_level(self, q: ArrayLike, from_above: bool) -> jax.Array:
        # A concrete q is complemented before it is rounded, which keeps a level such as 1 - 1e-12.
        q = real_points("q", q, None)
        tails = (1 - q, q) if from_above else (q, 1 - q)
        least = 1e4 * np.finfo(default_float()).tiny
        underflows = namespace(q) is np and bool(np.any((q > 0) & (q < least)))
        return at_points(self, "quantile", underflows, *tails)


def summarise(model: Model, hook: str, *static: Any) -> Any:
    """A hook that needs no points: in float64 on the host, unless the model is traced."""
    if is_traced(model):
        return _traced_summary(model, hook, static)
    with np.errstate(all="ignore"):
        result = getattr(on_host(model), hook)(*static)
        return jax.tree.map(lambda x: jnp.asarray(np.asarray(x, default_float())), result)


@compiled(1, 2)
def _traced_summary(model: Model, hook: str, static: tuple[Any, ...]) -> Any:
    model, valid = settle(model, False)
    return nan_unless(valid, getattr(model, hook)(*static))


def real_points(name: str, x: Any, dtype: Any = float) -> Array:
    """In JAX's default float; with `dtype=None`, input from NumPy keeps its float64 digits."""
    points = jnp.asarray(x) if namespace(x) is jnp else np.asarray(x)
    if not (jnp.issubdtype(points.dtype, jnp.floating) or points.dtype.kind in "iu"):
        raise ValueError(f"{name} must hold real numbers; got {points.dtype}")
    return points.astype(default_float() if dtype else float)
