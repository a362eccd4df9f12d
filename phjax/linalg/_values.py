"""The pdf, cdf and sf of a chain in JAX, by the method that suits the number of laws and points."""

from dataclasses import dataclass
from functools import partial
from typing import ClassVar

import jax
import jax.numpy as jnp

from phjax._arrays import Array, stop_gradient
from phjax.linalg._adjoint import Arrays, for_each_law, run
from phjax.linalg._descend import values_adjoint
from phjax.linalg._evaluate import height_for, ladder_values, landings
from phjax.linalg._floats import Scaled, Values
from phjax.linalg._ladder import Chain, generator, ladder_of_height
from phjax.linalg._lanes import lane_adjoint, lane_values
from phjax.linalg._moves import Moves

# Up to this many points do not repay a ladder for each law.
_FEW_POINTS = 64


def chain_values(layout: Moves, markovian: bool, law: Arrays, x: Array) -> Values:
    """`law` is alpha, the atom, the rates as `layout` holds them, and the exit rates."""
    found = run(_ChainKernel(layout, markovian), law, [x.ravel().astype(law[0].dtype)])
    pdf, cdf, sf, log_scale = (part.reshape(x.shape) for part in found)
    log_scale = stop_gradient(log_scale)
    unless_nan = jnp.where(jnp.isnan(log_scale), log_scale, 0)
    return Values(Scaled(pdf, log_scale), Scaled(cdf, unless_nan), Scaled(sf, log_scale))


@dataclass(frozen=True)
class _ChainKernel:
    """Gives the pdf, cdf and sf, and the logarithm of the scale of the first and the last.

    That scale is a constant to every derivative.
    """

    layout: Moves
    markovian: bool
    counts: ClassVar = 4, 1, 4

    def value(self, inputs: Arrays, results: Arrays) -> Arrays:
        if self._in_lanes(inputs):
            pdf, cdf, sf, log_scale = lane_values(self.layout, inputs)
        else:
            pdf, cdf, sf, log_scale = for_each_law(self._by_ladder, *inputs)
        if not results:
            return pdf, cdf, sf, log_scale
        # Past the last rung, x moves the scale.
        moved = jnp.where(log_scale > -jnp.inf, log_scale - stop_gradient(log_scale), 0)
        factor = _ratio(sf, log_scale, *results[2:]) * jnp.exp(moved)
        return pdf * factor, cdf, sf * factor, results[3]

    def adjoint(self, inputs: Arrays, results: Arrays, weights: Arrays) -> Arrays:
        given = [*results[2:], *weights[:3]]
        if self._in_lanes(inputs):
            return lane_adjoint(self.layout, inputs, given, _aligned)
        return for_each_law(self._adjoint_by_ladder, inputs[:-1], inputs[-1], given)

    def _in_lanes(self, inputs: Arrays) -> bool:
        laws, points = inputs[-1].shape
        return self.markovian and laws > 1 and points <= _FEW_POINTS

    def _chain(self, alpha: Array, atom: Array, rates: Array, exits: Array) -> Chain:
        return Chain(alpha, atom, generator(self.layout.matrix(rates), exits), exits)

    def _by_ladder(self, *inputs: Array) -> Arrays:
        chain, x = self._chain(*inputs[:-1]), inputs[-1]
        ladder = ladder_of_height(chain, height_for(chain, x))
        pdf, cdf, sf = ladder_values(ladder, x, partial(landings, ladder))
        return pdf.mantissa, cdf.mantissa, sf.mantissa, jnp.asarray(sf.log_scale)

    def _adjoint_by_ladder(self, law: Arrays, x: Array, given: Arrays) -> Arrays:
        chain, to_law = jax.vjp(self._chain, *law)
        of_chain, of_x = values_adjoint(chain, x, given, _aligned)
        return *to_law(of_chain), of_x


def _aligned(sf: Array, log_scale: Array, *given: Array) -> Arrays:
    *before, of_pdf, of_cdf, of_sf = given
    factor = _ratio(sf, log_scale, *before)
    return of_pdf * factor, of_cdf, of_sf * factor


def _ratio(sf: Array, log_scale: Array, *before: Array) -> Array:
    """What brings mantissas to the scale that the sf had `before`.

    Two methods may scale one number differently, and far out the scales round too much to tell.
    """
    by_scales = jnp.exp(
        jnp.where(log_scale == before[1], 0, jnp.minimum(log_scale - before[1], 80))
    )
    return stop_gradient(jnp.where((sf > 0) & (before[0] > 0), before[0] / sf, by_scales))
