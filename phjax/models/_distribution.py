"""The functions of every distribution, named and behaving as in scipy.stats."""

import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from phjax._arrays import Array, Matrix, Vector, compiled, default_float, is_traced, namespace
from phjax._errors import Refusal
from phjax._measured import in_seconds
from phjax.linalg._ladder import Chain
from phjax.models._batch import Batchable
from phjax.models._form import Law
from phjax.models._lowering import (
    Remainders,
    apply,
    device_form,
    host_form,
    nan_unless,
    summarise,
    validate,
)
from phjax.models._matrix import MatrixLaw
from phjax.models._pointwise import at_points, broadcast
from phjax.models._rules import Rule, holds

LARGEST_MOMENT = 1000


class Distribution(Batchable):
    """A law on the real line. All its functions work under `jit`, `vmap` and `grad`."""

    def _form(self, remainders: Remainders) -> Law:
        raise NotImplementedError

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
            raise Refusal(f"k must be a whole number from 0 to {LARGEST_MOMENT}; got {k!r}")
        return (
            summarise(self, Law.moment, order) if order else summarise(self, Law.total_probability)
        )

    def mean(self) -> jax.Array:
        return self.moment(1)

    def var(self) -> jax.Array:
        return summarise(self, Law.variance)

    def std(self) -> jax.Array:
        return summarise(self, Law.deviation)

    def skew(self) -> jax.Array:
        """The skewness, E[(X - mean)**3] / std**3."""
        return summarise(self, Law.standardised_moment, 3)

    def kurtosis(self) -> jax.Array:
        """The excess kurtosis, E[(X - mean)**4] / std**4 - 3."""
        return summarise(self, Law.standardised_moment, 4)

    def median(self) -> jax.Array:
        """`ppf(0.5)`."""
        return self.ppf(0.5)

    def interval(self, confidence: ArrayLike) -> tuple[jax.Array, jax.Array]:
        """The two ends of the interval that leaves equal probability on each side.

        Args:
            confidence: The probability within the interval.

        Raises:
            ValueError: If a concrete `confidence` is outside [0, 1]. A traced one gives NaN.

        Example:
            >>> import phjax
            >>> [float(end) for end in phjax.bounded.Uniform(0, 8).interval(0.75)]
            [1.0, 7.0]
        """
        confidence = real_points("confidence", confidence, None)
        valid = (confidence >= 0) & (confidence <= 1)
        holds([Rule(valid, confidence, "confidence is {value}; it must lie in [0, 1]")])
        tail = namespace(confidence).where(valid, (1 - confidence) / 2, np.nan)
        return self.ppf(tail), self.isf(tail)

    def support(self) -> tuple[jax.Array, jax.Array]:
        """The ends of the law's range: 0 and infinity for a law with phases."""
        return summarise(self, Law.ends)

    def stop_loss(self, d: ArrayLike) -> jax.Array:
        """E[max(X - d, 0)]: the mean loss above a retention `d`, or the mean lateness.

        Example:
            >>> import phjax
            >>> round(float(phjax.HyperExponential([1], [0.5]).stop_loss(2.0)), 4)
            0.7358
        """
        return self._at("stop_loss", d)

    def rvs(self, size: Any = None, random_state: Any = None) -> Any:
        """Samples as in scipy.stats, with no JAX key. Under `jit` use `phjax.sample`.

        Args:
            size: The shape of the result. For a batch of laws it ends with `batch_shape`.
            random_state: An integer seed, which gives the samples of `jax.random.key(seed)`; or a
                NumPy `Generator` or `RandomState`, which advances. None is NumPy's global state.

        Returns:
            A NumPy array in JAX's default precision, or with no `size` a NumPy number.

        Raises:
            ValueError: If the seed is not from 0 to 2**64 - 1, or the law is traced.

        Example:
            >>> import phjax, scipy.stats
            >>> law = phjax.HyperErlang([0.4, 0.6], [1, 3], [1, 2])
            >>> bool(scipy.stats.kstest(law.rvs(1000, random_state=0), law.cdf).pvalue > 0.01)
            True
        """
        from phjax.sampling._rvs import rvs

        return rvs(self, size, random_state)

    def _at(self, function: str, x: ArrayLike) -> jax.Array:
        return at_points(self, function, False, real_points("x", in_seconds("x", x), None))

    def _at_level(self, q: ArrayLike, from_above: bool) -> jax.Array:
        # A concrete q is complemented before it is rounded, which keeps a level such as 1 - 1e-12.
        q = real_points("q", q, None)
        tails = (1 - q, q) if from_above else (q, 1 - q)
        least = 1e4 * np.finfo(default_float()).tiny
        underflows = namespace(q) is np and bool(np.any((q > 0) & (q < least)))
        return at_points(self, "quantile", underflows, *tails)


class MatrixDistribution(Distribution):
    """A law with phases."""

    def _form(self, remainders: Remainders) -> MatrixLaw:
        raise NotImplementedError

    @property
    def size(self) -> int:
        """The number of phases."""
        raise NotImplementedError

    @property
    def exit_rates(self) -> Vector:
        """The rate of absorption from each phase: minus the row sums of `A`, but uncancelled."""
        return apply(self, MatrixLaw.chain).exits

    def laplace(self, s: ArrayLike) -> jax.Array:
        """E[exp(-s X)] for real or complex s; its rational continuation where that diverges."""
        if not is_traced(s) and np.asarray(s).dtype.kind in "mMOSU":
            raise Refusal(f"s must hold real or complex numbers; got {s!r:.80}")
        return _laplace(self, jnp.asarray(s), validate(self))


def host_chain(model: Distribution) -> Chain:
    """The dense form of a concrete model, in NumPy float64."""
    if not isinstance(model, MatrixDistribution):
        raise Refusal(f"model must be a law with alpha and A; got {type(model).__name__}")
    return host_form(model).chain()


def dense_alpha(model: MatrixDistribution) -> Vector:
    """The initial vector over all phases."""
    return apply(model, MatrixLaw.start)


def dense_matrix(model: MatrixDistribution) -> Matrix:
    """The rates between all phases."""
    return apply(model, MatrixLaw.chain).A


@compiled(2)
def _laplace(model: MatrixDistribution, s: Array, validated: bool) -> jax.Array:
    def of_one(model: MatrixDistribution, s: Array) -> jax.Array:
        law, valid = device_form(model, validated)
        finite = s != np.inf
        return nan_unless(valid, jnp.where(finite, law.laplace(jnp.where(finite, s, 0)), law.atom))

    return broadcast(of_one, model, s.astype(jnp.result_type(s, jnp.zeros(()))))


def real_points(name: str, x: Any, dtype: Any = float) -> Array:
    """In JAX's default float; with `dtype=None`, input from NumPy keeps its float64 digits."""
    points = jnp.asarray(x) if namespace(x) is jnp else np.asarray(x)
    if not (jnp.issubdtype(points.dtype, jnp.floating) or points.dtype.kind in "iu"):
        raise Refusal(f"{name} must hold real numbers; got {points.dtype}")
    return points.astype(default_float() if dtype else float)
