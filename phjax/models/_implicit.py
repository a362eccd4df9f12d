"""The derivative of a quantile, and so of a sample, by the implicit function theorem."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from phjax._arrays import Array, default_float, with_usual_promotion
from phjax.linalg._floats import Scaled
from phjax.models._form import Law


@jax.custom_jvp
def as_quantile(law: Law, x: Array, level: Array) -> Array:
    """`x` itself, differentiated as the root of cdf(x) = level: dx = (dlevel - dF) / f."""
    return x


@partial(as_quantile.defjvp, symbolic_zeros=True)
@with_usual_promotion
def _as_quantile_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    zero = jax.custom_derivatives.SymbolicZero
    law, x = primals[0], as_quantile(*primals)
    points = jnp.where(jnp.isfinite(x), x, law.support()[0]).astype(default_float())
    direction = jax.tree.map(lambda d: _zeros(d) if isinstance(d, zero) else d, tangents[0])
    (pdf, cdf, sf), (_, d_cdf, d_sf) = jax.jvp(lambda m: m.values(points), (law,), (direction,))
    moves = ~law.on_atom(points) & (pdf.mantissa != 0) & (pdf.log_scale != -np.inf)
    pdf = Scaled(jnp.where(moves, pdf.mantissa, 1), jnp.where(moves, pdf.log_scale, 0))

    def change_over_pdf(tail: Scaled, change: Scaled, used: Array) -> Array:
        weight = Scaled(used, jnp.where(used, tail.log_scale, pdf.log_scale)).over(pdf)
        return (change.mantissa + tail.mantissa * change.log_scale) * weight

    # The smaller tail has the accurate derivative.
    in_lower_half = cdf.value() < 0.5
    dx = change_over_pdf(sf, d_sf, moves & ~in_lower_half)
    dx -= change_over_pdf(cdf, d_cdf, moves & in_lower_half)
    dx += jnp.where(moves, 0, jax.jvp(lambda m: m.atom_position(points), (law,), (direction,))[1])
    if not isinstance(tangents[2], zero):
        dx += tangents[2] * Scaled(moves).over(pdf)
    return x, (dx * jnp.where(jnp.isfinite(x), 1, np.nan)).astype(x.dtype)


def _zeros(like: Any) -> Array:
    # JAX takes only NumPy's zeros as the tangent of a mask.
    return (np if like.dtype == jax.dtypes.float0 else jnp).zeros(like.shape, like.dtype)
