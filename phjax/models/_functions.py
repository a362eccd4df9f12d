"""What a distribution gives at a point or a level, named and behaving as in scipy.stats."""

from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from phjax._arrays import Array, default_float, namespace
from phjax._errors import Refusal
from phjax._measured import in_seconds
from phjax.models._batch import Batchable
from phjax.models._pointwise import at_points


class Functions(Batchable):
    """The part of `Distribution` that takes points."""

    def pdf(self, x: ArrayLike) -> jax.Array:
        """The probability density. An atom at zero is no part of it: its mass is `cdf(0)`.

        Args:
            x: Points of any shape, which broadcasts against `batch_shape`. Durations such as
                `timedelta64` count in seconds.

        Returns:
            An array of the broadcast shape.

        Raises:
            ValueError: If `x` holds anything but real numbers or durations.

        Example:
            >>> import phjax
            >>> law = phjax.HyperExponential([1], [0.5])  # exponential, of mean 2
            >>> round(float(law.pdf(2.0)), 3)
            0.184
        """
        return self._at("pdf", x)

    def logpdf(self, x: ArrayLike) -> jax.Array:
        """The logarithm of the density, also far in the upper tail where `pdf` underflows.

        Args:
            x: Points of any shape, which broadcasts against `batch_shape`. Durations such as
                `timedelta64` count in seconds.

        Returns:
            An array of the broadcast shape.

        Raises:
            ValueError: If `x` holds anything but real numbers or durations.

        Example:
            >>> import phjax
            >>> law = phjax.HyperExponential([1], [0.5])  # exponential, of mean 2
            >>> round(float(law.logpdf(2000.0)), 1)
            -1000.7
        """
        return self._at("logpdf", x)

    def cdf(self, x: ArrayLike) -> jax.Array:
        """The distribution function P(X <= x), with any atom at zero.

        Args:
            x: Points of any shape, which broadcasts against `batch_shape`. Durations such as
                `timedelta64` count in seconds.

        Returns:
            An array of the broadcast shape.

        Raises:
            ValueError: If `x` holds anything but real numbers or durations.

        Example:
            >>> import phjax
            >>> law = phjax.HyperExponential([1], [0.5])  # exponential, of mean 2
            >>> round(float(law.cdf(2.0)), 3)
            0.632
        """
        return self._at("cdf", x)

    def logcdf(self, x: ArrayLike) -> jax.Array:
        """The logarithm of P(X <= x): the log-likelihood of a time that is only an upper bound.

        Args:
            x: Points of any shape, which broadcasts against `batch_shape`. Durations such as
                `timedelta64` count in seconds.

        Returns:
            An array of the broadcast shape.

        Raises:
            ValueError: If `x` holds anything but real numbers or durations.

        Example:
            >>> import phjax
            >>> law = phjax.HyperExponential([1], [0.5])  # exponential, of mean 2
            >>> round(float(law.logcdf(2.0)), 3)
            -0.459
        """
        return self._at("logcdf", x)

    def sf(self, x: ArrayLike) -> jax.Array:
        """The survival function P(X > x). Unlike `1 - cdf(x)`, it keeps its digits in the tail.

        Args:
            x: Points of any shape, which broadcasts against `batch_shape`. Durations such as
                `timedelta64` count in seconds.

        Returns:
            An array of the broadcast shape.

        Raises:
            ValueError: If `x` holds anything but real numbers or durations.

        Example:
            >>> import phjax
            >>> law = phjax.HyperExponential([1], [0.5])  # exponential, of mean 2
            >>> f"{law.sf(100.0):.2e}"
            '1.93e-22'
        """
        return self._at("sf", x)

    def logsf(self, x: ArrayLike) -> jax.Array:
        """The logarithm of P(X > x): the log-likelihood of a time that is only a lower bound.

        It goes on where `sf` underflows.

        Args:
            x: Points of any shape, which broadcasts against `batch_shape`. Durations such as
                `timedelta64` count in seconds.

        Returns:
            An array of the broadcast shape.

        Raises:
            ValueError: If `x` holds anything but real numbers or durations.

        Example:
            >>> import phjax
            >>> law = phjax.HyperExponential([1], [0.5])  # exponential, of mean 2
            >>> round(float(law.logsf(2000.0)), 1)
            -1000.0
        """
        return self._at("logsf", x)

    def hazard(self, x: ArrayLike) -> jax.Array:
        """The failure rate pdf(x) / sf(x), also where both underflow.

        Args:
            x: Points of any shape, which broadcasts against `batch_shape`. Durations such as
                `timedelta64` count in seconds.

        Returns:
            An array of the broadcast shape.

        Raises:
            ValueError: If `x` holds anything but real numbers or durations.

        Example:
            >>> import phjax
            >>> law = phjax.HyperExponential([1], [0.5])  # exponential, of mean 2
            >>> round(float(law.hazard(2000.0)), 3)
            0.5
        """
        return self._at("hazard", x)

    def ppf(self, q: ArrayLike) -> jax.Array:
        """The quantile function: the least x whose `cdf` reaches `q`.

        Args:
            q: Probabilities of any shape, which broadcasts against `batch_shape`.

        Returns:
            An array of the broadcast shape, with NaN for `q` outside [0, 1].

        Raises:
            ValueError: If `q` holds anything but real numbers.

        Example:
            >>> import phjax
            >>> law = phjax.HyperExponential([1], [0.5])  # exponential, of mean 2
            >>> round(float(law.ppf(0.99)), 2)
            9.21
        """
        return self._at_level(q, False)

    def isf(self, q: ArrayLike) -> jax.Array:
        """The least x whose `sf` falls to `q`. Use it rather than `ppf` in the upper tail.

        Args:
            q: Probabilities of any shape, which broadcasts against `batch_shape`.

        Returns:
            An array of the broadcast shape, with NaN for `q` outside [0, 1].

        Raises:
            ValueError: If `q` holds anything but real numbers.

        Example:
            >>> import phjax
            >>> law = phjax.HyperExponential([1], [0.5])  # exponential, of mean 2
            >>> round(float(law.isf(1e-12)), 2)
            55.26
        """
        return self._at_level(q, True)

    def stop_loss(self, d: ArrayLike) -> jax.Array:
        """E[max(X - d, 0)]: the mean loss above a retention, or the mean lateness.

        Args:
            d: Retentions or deadlines of any shape, which broadcasts against `batch_shape`.

        Returns:
            An array of the broadcast shape.

        Raises:
            ValueError: If `d` holds anything but real numbers or durations.

        Example:
            >>> import phjax
            >>> law = phjax.HyperExponential([1], [0.5])  # exponential, of mean 2
            >>> round(float(law.stop_loss(2.0)), 3)
            0.736
        """
        return self._at("stop_loss", d)

    def _at(self, function: str, x: ArrayLike) -> jax.Array:
        return at_points(
            cast(Any, self), function, False, real_points("x", in_seconds("x", x), None)
        )

    def _at_level(self, q: ArrayLike, from_above: bool) -> jax.Array:
        # A concrete q is complemented before it is rounded, which keeps a level such as 1 - 1e-12.
        q = real_points("q", q, None)
        tails = (1 - q, q) if from_above else (q, 1 - q)
        least = 1e4 * np.finfo(default_float()).tiny
        underflows = namespace(q) is np and bool(np.any((q > 0) & (q < least)))
        return at_points(cast(Any, self), "quantile", underflows, *tails)


def real_points(name: str, x: Any, dtype: Any = float) -> Array:
    """In JAX's default float; with `dtype=None`, input from NumPy keeps its float64 digits."""
    points = jnp.asarray(x) if namespace(x) is jnp else np.asarray(x)
    if not (jnp.issubdtype(points.dtype, jnp.floating) or points.dtype.kind in "iu"):
        raise Refusal(f"{name} must hold real numbers; got {points.dtype}")
    return points.astype(default_float() if dtype else float)
