"""The report's gamma law: cut to [0, 25], stretched over the interval, and mirrored if need be."""

import jax
import numpy as np
from scipy.special import factorial

from phjax._arrays import Array, map_chunks, namespace, repeat
from phjax.bounded._interval import (
    KnownMean,
    WithMean,
    log_share,
    mean_shares,
    power_at_zero,
    span_of,
    special,
    touches,
)
from phjax.bounded._series import series_terms
from phjax.bounded._slopes import elementwise
from phjax.linalg._floats import Scaled, Values, horner
from phjax.linalg._gamma import gauss_legendre
from phjax.models._lowering import Remainders, model_of, summarise

CUT = 25.0
_LOG_CUT = float(np.log(CUT))
# From the guesses below, enough for float64 at every shape and level.
_HALLEY_STEPS = 3


@elementwise
def _above(a: Array, log_z: Array) -> Array:
    """The integral from y to the cut: by a series up to 1, and by Gauss-Legendre from there."""
    xp = namespace(a, log_z)
    count, powers = (14, 11) if log_z.dtype == np.float32 else (28, 19)
    small = log_z < -_LOG_CUT
    length = xp.where(small, _LOG_CUT, -log_z)
    nodes, weights = gauss_legendre(count).astype(a.dtype).reshape(2, -1, *[1] * log_z.ndim)
    log_t = _LOG_CUT - length * nodes
    total = (weights * xp.exp(a * log_t - xp.exp(log_t))).sum(0)
    log_y = xp.where(small, log_z + _LOG_CUT, 0)
    n = np.arange(1, powers)
    terms = ((-1.0) ** n / factorial(n)).astype(a.dtype) / (a + n.astype(a.dtype))
    rest = terms.sum() - xp.exp((a + 1) * log_y) * horner(terms, xp.exp(log_y))
    return total * length + xp.where(small, rest - xp.expm1(a * log_y) / a, 0)


@elementwise
def _log_below(a: Array, log_z: Array) -> Array:
    """The logarithm of the integral up to y, for y <= a + 1."""
    xp = namespace(a, log_z)
    y = xp.minimum(CUT * xp.exp(log_z), a + 1)
    terms = series_terms(a, a + 1, 28 if y.dtype == np.float32 else 46)
    return a * (log_z + _LOG_CUT) - y + xp.log(horner(terms, y / (a + 1))) - xp.log(a)


@elementwise
def _shape_for(uncut: Array) -> Array:
    """The shape whose mean after the cut is `uncut`."""
    # The cut lowers the mean to shape (1 - 1 / S). Each round gains nearly two digits.
    return repeat(10, lambda _, a: uncut / (1 - 1 / series_terms(a, CUT).sum()), uncut)


class CutGamma(KnownMean):
    """The density y**(shape - 1) exp(-y) / total on [0, 25], at points given as log(y / 25).

    The library's incomplete gamma loses the tail at a small shape and near the cut. Sums of
    fixed length do not, and they vectorise.
    """

    shape: Array
    log_factorial: Array  # of shape * total, which is near 1 at a small shape
    mirrored: Array

    @property
    def log_total(self) -> Array:
        return self.log_factorial - namespace(self).log(self.shape)

    def shares(self, x: Array) -> tuple[Array, Array]:
        return self._unmirror(*self.span.shares(x))

    def _unmirror(self, first: Array, second: Array) -> tuple[Array, Array]:
        where = namespace(self, first).where
        return where(self.mirrored, second, first), where(self.mirrored, first, second)

    @np.errstate(all="ignore")
    def values(self, x: Array) -> Values:
        return map_chunks(self._flat_values, 8192, x)

    def _flat_values(self, x: Array) -> Values:
        xp, a = namespace(self, x), self.shape
        z, rest = self.shares(x)
        log_z, inside = log_share(z, rest), z > 0
        log_pdf = (
            a * _LOG_CUT + (a - 1) * log_z - CUT * z - self.log_total - xp.log(self.span.width)
        )
        pdf = Scaled(xp.where(inside, 1, power_at_zero(a - 1)).astype(x.dtype), log_pdf)
        above = xp.where(inside, _above(a, log_z) * xp.exp(-self.log_total), 1)
        early = CUT * z < a + 1
        below = xp.where(early, inside, 1 - above)
        log_scale = xp.where(early, _log_below(a, log_z) - self.log_total, 0)
        tails = self._unmirror(below, above), self._unmirror(log_scale, xp.zeros_like(x))
        return Values(pdf, *map(Scaled, *tails))

    def on_atom(self, x: Array) -> Array:
        return touches(self.shares(x)[0])

    def natural_shape(self) -> Array:
        return self.shape

    def _guess(self, tail: Array, from_above: Array) -> Array:
        """A rough y, or zero: by Wilson and Hilferty, or below shape 1 by the tail's first term."""
        xp, a = namespace(self, tail), self.shape
        normal = special(a, tail).ndtri(tail) * xp.where(from_above, -1, 1)
        cube_root = xp.maximum(1 - 1 / (9 * a) + normal / (3 * xp.sqrt(a)), 0)
        depth = xp.where(from_above, xp.maximum(-xp.log(tail) - self.log_total, 0), 0)
        by_tail = depth - (1 - a) * xp.log1p(depth - (1 - a) * xp.log1p(depth))
        return xp.where(a < 1, xp.maximum(by_tail, 0), a * cube_root**3)

    def _invert(self, lower: Array, upper: Array) -> Array:
        xp, a = namespace(self, lower), self.shape
        lower, upper = self._unmirror(lower, upper)
        from_above = upper < lower
        log_lower = xp.where(from_above, xp.log1p(-upper), xp.log(lower))
        # About the mass beyond the cut. With it the logarithm of the tail stays smooth up to there.
        beyond = xp.exp(a * _LOG_CUT - CUT - self.log_total) / (CUT + 1 - a)

        def halley_step(_: Array, log_z: Array) -> Array:
            y, log_below = CUT * xp.exp(log_z), _log_below(a, log_z) - self.log_total
            above = _above(a, log_z) * xp.exp(-self.log_total)
            ratio = xp.maximum((above - upper) / (upper + beyond), -0.999)
            error = xp.where(from_above, xp.log1p(ratio), log_below - log_lower)
            log_tail = xp.where(from_above, xp.log(above + beyond), log_below)
            slope = xp.exp(a * (log_z + _LOG_CUT) - y - self.log_total - log_tail)
            slope = xp.where(from_above, -slope, slope)
            bend = xp.clip(1 - error / slope * (a - y - slope) / 2, 0.5, 2)
            return xp.minimum(log_z - error / slope / bend, 0)

        # The first term of the series: a lower bound, and the answer itself where y is tiny.
        least = (log_lower + self.log_factorial) / a - _LOG_CUT
        rough = self._guess(xp.where(from_above, upper + beyond, lower), from_above)
        guess = xp.minimum(xp.maximum(least, xp.log(rough / CUT)), 0)
        log_z = repeat(_HALLEY_STEPS, halley_step, guess)
        log_z = xp.where(least + _LOG_CUT < float(np.log(np.finfo(a.dtype).eps)), least, log_z)
        return self.span.at(*self._unmirror(xp.exp(log_z), -xp.expm1(log_z)))


class Gamma(WithMean):
    """A gamma law that is stretched over an interval, with a given mean.

    It is the gamma law of scale 1, cut to [0, 25] and mapped onto [low, high]. For a mean in the
    upper half it is mirrored, so that it starts from `high`.

    Args:
        low: The lower bound, a finite number.
        high: The upper bound, a finite number.
        mean: The mean after the cut, anywhere inside the interval. It decides the `shape`.
        offset: A number added to every draw. The other arguments describe the draw before that.

    Raises:
        ValueError: If the bounds make no finite interval, or the mean is not inside it.

    Example:
        >>> import phjax
        >>> round(float(phjax.bounded.Gamma(2, 7, mean=2.8, offset=10).mean()), 3)
        12.8
    """

    @property
    def shape(self) -> jax.Array:
        """The shape of the gamma law that gives the mean.

        Example:
            >>> import phjax
            >>> round(float(phjax.bounded.Gamma(2, 7, mean=2.8).shape), 2)
            4.0
        """
        return summarise(self, CutGamma.natural_shape)

    def _form(self, remainders: Remainders) -> CutGamma:
        below, above = mean_shares(remainders)
        xp = namespace(below)
        shape = _shape_for(CUT * xp.where(above < below, above, below))
        # Up to a y this small, the integral is y**shape / shape.
        log_y = xp.full_like(shape, -40)
        excess = shape * _above(shape, log_y - _LOG_CUT) + xp.expm1(shape * log_y)
        mean = self.given_mean + self.offset
        return CutGamma(span_of(remainders), mean, shape, xp.log1p(excess), above < below)


model_of.register(CutGamma, lambda law: Gamma(law.span.start, law.span.end, law.mean))
