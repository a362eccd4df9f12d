"""The base of every distribution, with its summaries named as in scipy.stats."""

import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from phjax._arrays import Array, Matrix, Vector, compiled, is_traced, namespace
from phjax._errors import Refusal
from phjax.linalg._ladder import Chain
from phjax.models._form import Law
from phjax.models._functions import Functions, real_points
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
from phjax.models._pointwise import broadcast
from phjax.models._rules import Rule, holds

LARGEST_MOMENT = 1000


class Distribution(Functions):
    """The common type of all laws of one variable, for annotations and `isinstance`.

    Build one with a subclass such as `PhaseType`. Its methods have the names of `scipy.stats`, and
    all but `rvs` work under `jit`, `vmap` and `grad`. Results have JAX's default float type.

    A law is an immutable pytree, so `jax.grad` of a function of it gives a law-shaped gradient. It
    keeps its arguments as attributes. An argument may be a list, a NumPy or JAX array or a tracer,
    and a vector may be a row or a column; for many laws at once, use `batch`.

    Concrete bad arguments raise a `ValueError` that names the entry. Traced ones give NaN, and
    `jax.experimental.checkify` gives the message. Sums that are off by the rounding of their digits
    are accepted, but a shortfall that has a meaning keeps it: probabilities of `[0.33, 0.33, 0.33]`
    make one sample in a hundred exactly zero.

    Example:
        >>> import jax, phjax
        >>> law = phjax.HyperExponential([1], [0.5])  # exponential, of mean 2
        >>> isinstance(law, phjax.Distribution)
        True
        >>> slope = jax.grad(lambda law: law.mean())(law)
        >>> round(float(slope.rates[0]), 3)
        -4.0
    """

    def _form(self, remainders: Remainders) -> Law:
        raise NotImplementedError

    def moment(self, k: Any) -> jax.Array:
        """The raw moment E[X**k].

        Args:
            k: One whole number from 0 to 1,000. It cannot be traced.

        Returns:
            An array of shape `batch_shape`.

        Raises:
            ValueError: For any other `k`.

        Example:
            >>> import phjax
            >>> law = phjax.HyperExponential([1], [0.5])  # exponential, of mean 2
            >>> round(float(law.moment(3)), 3)
            48.0
        """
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
        """The mean E[X].

        Returns:
            An array of shape `batch_shape`.

        Example:
            >>> import phjax
            >>> round(float(phjax.HyperErlang([1], [4], [2]).mean()), 3)
            2.0
        """
        return self.moment(1)

    def var(self) -> jax.Array:
        """The variance E[(X - mean)**2].

        Returns:
            An array of shape `batch_shape`.

        Example:
            >>> import phjax
            >>> round(float(phjax.HyperErlang([1], [4], [2]).var()), 3)
            1.0
        """
        return summarise(self, Law.variance)

    def std(self) -> jax.Array:
        """The standard deviation.

        Returns:
            An array of shape `batch_shape`.

        Example:
            >>> import phjax
            >>> round(float(phjax.HyperErlang([1], [4], [1]).std()), 3)
            2.0
        """
        return summarise(self, Law.deviation)

    def skew(self) -> jax.Array:
        """The skewness E[(X - mean)**3] / std**3.

        Returns:
            An array of shape `batch_shape`.

        Example:
            >>> import phjax
            >>> round(float(phjax.HyperErlang([1], [4], [2]).skew()), 3)
            1.0
        """
        return summarise(self, Law.standardised_moment, 3)

    def kurtosis(self) -> jax.Array:
        """The excess kurtosis E[(X - mean)**4] / std**4 - 3, which is 0 for a normal law.

        Returns:
            An array of shape `batch_shape`.

        Example:
            >>> import phjax
            >>> round(float(phjax.HyperErlang([1], [4], [2]).kurtosis()), 3)
            1.5
        """
        return summarise(self, Law.standardised_moment, 4)

    def median(self) -> jax.Array:
        """The median, `ppf(0.5)`.

        Returns:
            An array of shape `batch_shape`.

        Example:
            >>> import phjax
            >>> round(float(phjax.HyperExponential([1], [0.5]).median()), 3)
            1.386
        """
        return self.ppf(0.5)

    def interval(self, confidence: ArrayLike) -> tuple[jax.Array, jax.Array]:
        """The interval that leaves equal probability on each side.

        Args:
            confidence: The probability within it. Its shape broadcasts against `batch_shape`.

        Returns:
            The lower and the upper end, as two arrays of the broadcast shape.

        Raises:
            ValueError: If a concrete `confidence` is outside [0, 1]. A traced one gives NaN.

        Example:
            >>> import phjax
            >>> law = phjax.HyperExponential([1], [0.5])  # exponential, of mean 2
            >>> [round(float(end), 2) for end in law.interval(0.9)]
            [0.1, 5.99]
        """
        confidence = real_points("confidence", confidence, None)
        valid = (confidence >= 0) & (confidence <= 1)
        holds([Rule(valid, confidence, "confidence is {value}; it must lie in [0, 1]")])
        tail = namespace(confidence).where(valid, (1 - confidence) / 2, np.nan)
        return self.ppf(tail), self.isf(tail)

    def support(self) -> tuple[jax.Array, jax.Array]:
        """The ends of the law's range: 0 and infinity for a continuous law with phases.

        Returns:
            The lower and the upper end, as two arrays of shape `batch_shape`.

        Example:
            >>> import phjax
            >>> [float(end) for end in phjax.bounded.Uniform(2, 7).support()]
            [2.0, 7.0]
        """
        return summarise(self, Law.ends)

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


class MatrixDistribution(Distribution):
    """A law with phases."""

    def _form(self, remainders: Remainders) -> MatrixLaw:
        raise NotImplementedError

    @property
    def size(self) -> int:
        """The number of phases, which is the length of `alpha` and the order of `A`.

        Example:
            >>> import phjax
            >>> phjax.HyperErlang([0.4, 0.6], [1, 3], [1, 2]).size
            4
        """
        raise NotImplementedError

    @property
    def exit_rates(self) -> Vector:
        """The rate of absorption from each phase, of shape `(*batch_shape, size)`.

        These are minus the row sums of `A`, but without the loss of digits that summing brings.

        Example:
            >>> import phjax
            >>> phjax.PhaseType([1, 0], [[-3, 1], [0, -4]]).exit_rates.tolist()
            [2.0, 4.0]
        """
        return apply(self, MatrixLaw.chain).exits

    def laplace(self, s: ArrayLike) -> jax.Array:
        """The Laplace transform E[exp(-s X)]. The moment generating function is `laplace(-t)`.

        Where that mean diverges, this gives the transform's rational continuation. For a dense law,
        it may be NaN at single points such as `A[0, 0]`.

        Args:
            s: Real or complex numbers of any shape, which broadcasts against `batch_shape`.

        Returns:
            An array of the broadcast shape, complex if `s` is.

        Raises:
            ValueError: If `s` holds anything but numbers.

        Example:
            >>> import phjax
            >>> round(float(phjax.HyperExponential([1], [0.5]).laplace(1.5)), 3)
            0.25
        """
        if not is_traced(s) and np.asarray(s).dtype.kind in "mMOSU":
            raise Refusal(f"s must hold real or complex numbers; got {s!r:.80}")
        return _laplace(self, jnp.asarray(s), validate(self))


def host_chain(model: Distribution) -> Chain:
    """The dense form of a concrete model, in NumPy float64."""
    if not isinstance(model, MatrixDistribution):
        raise Refusal(f"model must be a law with alpha and A; got {type(model).__name__}")
    return host_form(model).chain()


def dense_alpha(model: MatrixDistribution) -> Vector:
    """The probability of starting in each phase, of shape `(*batch_shape, size)`.

    Example:
        >>> import phjax
        >>> phjax.HyperErlang([0.25, 0.75], [1, 2], [1, 2]).alpha.tolist()
        [0.25, 0.75, 0.0]
    """
    return apply(model, MatrixLaw.start)


def dense_matrix(model: MatrixDistribution) -> Matrix:
    """The rates between all phases, of shape `(*batch_shape, size, size)`, for up to 2,048 phases.

    Example:
        >>> import phjax
        >>> phjax.HyperErlang([1], [2], [3]).A.tolist()
        [[-3.0, 3.0], [0.0, -3.0]]
    """
    return apply(model, MatrixLaw.chain).A


@compiled(2)
def _laplace(model: MatrixDistribution, s: Array, validated: bool) -> jax.Array:
    def of_one(model: MatrixDistribution, s: Array) -> jax.Array:
        law, valid = device_form(model, validated)
        finite = s != np.inf
        return nan_unless(valid, jnp.where(finite, law.laplace(jnp.where(finite, s, 0)), law.atom))

    return broadcast(of_one, model, s.astype(jnp.result_type(s, jnp.zeros(()))))
