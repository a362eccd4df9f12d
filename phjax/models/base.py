"""The functions of every distribution, named and behaving as in scipy.stats."""

import operator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jax.typing import ArrayLike

from phjax.arrays import Array, constant, default_float, is_traced, namespace
from phjax.linalg.floats import Scaled, Values
from phjax.models.model import Model, nan_unless, on_host, settle, validate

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

    def _variance(self) -> Array:
        return self._moment(2) - self._moment(1) ** 2

    def _inverse(self) -> Partial:
        """`_quantile` for flat arrays, with what does not depend on them done beforehand."""
        return Partial(type(self)._quantile, self)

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

    def _log_values(self, x: Array) -> tuple[Array, Array, Array]:
        """logpdf, logcdf and logsf."""
        with np.errstate(all="ignore"):
            pdf, cdf, sf = self._values(x)
            return pdf.log(), _log_tail(cdf, sf), _log_tail(sf, cdf)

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
        return _quantile(self, real_points("q", q), False, validate(self))

    def isf(self, q: ArrayLike) -> jax.Array:
        """The least x whose sf falls to q. Use it rather than `ppf` in the upper tail."""
        return _quantile(self, real_points("q", q), True, validate(self))

    def moment(self, k: int) -> jax.Array:
        """The raw moment E[X**k], for a whole k."""
        whole = isinstance(k, float) and k.is_integer()
        try:
            order = operator.index(int(k) if whole else k)
        except TypeError:
            order = -1
        if not 0 <= order <= LARGEST_MOMENT:
            raise ValueError(f"k must be a whole number from 0 to {LARGEST_MOMENT}; got {k!r}")
        return summarise(self, "_moment", order) if order else jnp.ones(())

    def mean(self) -> jax.Array:
        return self.moment(1)

    def var(self) -> jax.Array:
        return summarise(self, "_variance")

    def std(self) -> jax.Array:
        return jnp.sqrt(self.var())

    def _at(self, function: str, x: ArrayLike) -> jax.Array:
        return _evaluate(self, real_points("x", x), function, validate(self))


def summarise(model: Model, hook: str, *static: Any) -> Any:
    """A hook that needs no points: in float64 on the host, unless the model is traced."""
    if is_traced(model):
        return _traced_summary(model, hook, static)
    with np.errstate(all="ignore"):
        result = getattr(on_host(model), hook)(*static)
        return jax.tree.map(lambda x: jnp.asarray(np.asarray(x, default_float())), result)


@partial(jax.jit, static_argnums=(1, 2))
def _traced_summary(model: Model, hook: str, static: tuple[Any, ...]) -> Any:
    model, valid = settle(model, False)
    return nan_unless(valid, getattr(model, hook)(*static))


def real_points(name: str, x: Any) -> Array:
    points = jnp.asarray(x) if namespace(x) is jnp else np.asarray(x)
    if not (jnp.issubdtype(points.dtype, jnp.floating) or points.dtype.kind in "iu"):
        raise ValueError(f"{name} must hold real numbers; got {points.dtype}")
    return points.astype(default_float())


def _log_tail(tail: Scaled, other: Scaled) -> Array:
    xp = namespace(tail)
    rest = other.value()
    return xp.where(rest < 0.5, xp.log1p(-xp.where(rest < 0.5, rest, 0)), tail.log())


def _tail(tail: Scaled, other: Scaled) -> Array:
    # Taking the larger tail from the smaller keeps both within [0, 1].
    return jnp.where(other.value() < 0.5, 1 - other.value(), tail.value())


# Each function, with its value below the support and above it.
_FUNCTIONS = {
    "pdf": (lambda v: v.pdf.value(), 0.0, 0.0),
    "logpdf": (lambda v: v.pdf.log(), -np.inf, -np.inf),
    "cdf": (lambda v: _tail(v.cdf, v.sf), 0.0, 1.0),
    "logcdf": (lambda v: _log_tail(v.cdf, v.sf), -np.inf, 0.0),
    "sf": (lambda v: _tail(v.sf, v.cdf), 1.0, 0.0),
    "logsf": (lambda v: _log_tail(v.sf, v.cdf), 0.0, -np.inf),
    "hazard": (lambda v: v.pdf.over(v.sf), 0.0, np.nan),
}


@partial(jax.jit, static_argnums=(2, 3))
def _evaluate(model: Distribution, x: Array, name: str, validated: bool) -> jax.Array:
    model, valid = settle(model, validated)
    function, below, above = _FUNCTIONS[name]
    low, high = model._support()
    inside = (x >= low) & (x <= high) & jnp.isfinite(x)
    result = function(model._values(jnp.where(inside, x, constant(low))))
    outside = jnp.where(jnp.isnan(x), np.nan, jnp.where(x < low, below, above))
    return nan_unless(valid, jnp.where(inside, result, outside))


@partial(jax.jit, static_argnums=(2, 3))
def _quantile(model: Distribution, q: Array, from_above: bool, validated: bool) -> jax.Array:
    model, valid = settle(model, validated)
    inside = (q > 0) & (q < 1)
    safe = jnp.where(inside, q, 0.5)
    lower, upper = (1 - safe, safe) if from_above else (safe, 1 - safe)
    x = as_quantile(model, constant(model)._quantile(constant(lower), constant(upper)), lower)
    first, last = model._support()[:: -1 if from_above else 1]
    ends = jnp.where(q == 0, first, jnp.where(q == 1, last, np.nan))
    return nan_unless(valid, jnp.where(inside, x, ends))


@jax.custom_jvp
def as_quantile(model: Distribution, x: Array, level: Array) -> Array:
    """`x` itself, differentiated as the root of cdf(x) = level: dx = (dlevel - dF) / f."""
    return x


@partial(as_quantile.defjvp, symbolic_zeros=True)
def _as_quantile_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    zero = jax.custom_derivatives.SymbolicZero
    model, x = primals[0], as_quantile(*primals)
    points = jnp.where(jnp.isfinite(x), x, model._support()[0]).astype(default_float())
    direction = jax.tree.map(
        lambda leaf, d: jnp.zeros_like(leaf) if isinstance(d, zero) else d, model, tangents[0]
    )
    (pdf, cdf, sf), (_, d_cdf, d_sf) = jax.jvp(lambda m: m._values(points), (model,), (direction,))
    moves = ~model._on_atom(points) & (pdf.mantissa != 0) & (pdf.log_scale != -np.inf)
    pdf = Scaled(jnp.where(moves, pdf.mantissa, 1), jnp.where(moves, pdf.log_scale, 0))

    def change_over_pdf(tail: Scaled, change: Scaled, used: Array) -> Array:
        weight = Scaled(used, jnp.where(used, tail.log_scale, pdf.log_scale)).over(pdf)
        return (change.mantissa + tail.mantissa * change.log_scale) * weight

    # The smaller tail has the accurate derivative.
    in_lower_half = cdf.value() < 0.5
    dx = change_over_pdf(sf, d_sf, moves & ~in_lower_half)
    dx -= change_over_pdf(cdf, d_cdf, moves & in_lower_half)
    dx += jnp.where(
        moves, 0, jax.jvp(lambda m: m._atom_position(points), (model,), (direction,))[1]
    )
    if not isinstance(tangents[2], zero):
        dx += tangents[2] * Scaled(moves).over(pdf)
    return x, (dx * jnp.where(jnp.isfinite(x), 1, np.nan)).astype(x.dtype)
