"""A distribution for NumPyro."""

from collections.abc import Callable, Sequence
from operator import methodcaller
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro import distributions
from numpyro.distributions import constraints
from numpyro.distributions.batch_util import promote_batch_shape

from phjax._arrays import Array, is_traced, namespace, stop_gradient
from phjax._errors import Refusal
from phjax._pickles import PickledAttributes
from phjax._streams import check_key
from phjax.adapters._copies import copy_with
from phjax.methods import method_named
from phjax.models import Distribution, Truncated
from phjax.models._functions import real_points
from phjax.models._lowering import nan_unless
from phjax.models._rules import PRINTED, Rule, all_hold, enforce
from phjax.sampling import sample
from phjax.sampling._arguments import check_distribution

# As many as a batch may have within a wrapper.
_SPARE_AXES = (1,) * 6


class _ZeroOrPositive(constraints.ParameterFreeConstraint):
    """The support of a law with an atom at zero."""

    def __call__(self, x: Array) -> Array:
        return x >= 0

    def feasible_like(self, prototype: Array) -> Array:
        return jnp.ones_like(prototype)


@distributions.biject_to.register(_ZeroOrPositive)
def _refuse_latent_atom(constraint: _ZeroOrPositive) -> Any:
    raise Refusal(
        "a law with an atom at zero cannot be a latent site, for no smooth map reaches the atom. "
        "Observe it with obs=, or write it as a Bernoulli times a law whose alpha sums to 1"
    )


class NumPyroDistribution(PickledAttributes, distributions.Distribution):
    """A continuous phjax law as a NumPyro distribution, observed or latent, under NUTS and SVI.

    Its samples are reparameterised, so it can be a guide. It works within `plate`, `scan`,
    `Predictive`, masks, transforms and mixtures as NumPyro's `Exponential` does. Like that one, it
    is refused by `TruncatedDistribution`, and a mixture takes a time of exactly zero to be out of
    its support.

    Args:
        model: A law, or a batch of laws.
        atom: Declares an atom at zero. `log_prob(0)` is then the logarithm of its mass, and under
            NUTS or an automatic guide the site must be observed.
        method: As in `phjax.sample`.
        censored: True where an observed time is only a lower bound, so that `log_prob` is `logsf`.
            It broadcasts with the batch. Samples are not censored.
        validate_args: As in NumPyro.

    Raises:
        ValueError: For a discrete law, an unknown method, `censored` that is not boolean, or an
            undeclared atom of more than 1e-5. In a traced law, that atom makes `log_prob` NaN.

    Example:
        >>> import phjax
        >>> model = phjax.HyperExponential([1], [0.5])
        >>> round(float(phjax.adapters.NumPyroDistribution(model, censored=True).log_prob(400.0)))
        -200
    """

    # NumPyro's wrappers take every leaf to broadcast with the batch, and pad it with unit axes. So
    # the model's leaves end in `_SPARE_AXES`, and `_models` has the shape of their batch.
    pytree_data_fields = ("_leaves", "_models", "censored")
    pytree_aux_fields = ("method", "atom", "_structure", "_own_shapes", "_expanded")
    _given: Distribution | None = None  # keeps what the model has cached, until a transformation

    def __init__(
        self,
        model: Distribution,
        *,
        atom: bool = False,
        method: str | None = None,
        censored: Any = None,
        validate_args: bool | None = None,
    ) -> None:
        check_distribution(model)
        if hasattr(model, "logpmf"):
            raise Refusal(
                "a discrete law has no density; observe it with "
                "numpyro.factor(name, model.logpmf(counts))"
            )
        if atom and not _has_phases(model):
            raise Refusal(f"atom=True needs a law with phases; got {type(model).__name__}")
        if method not in (None, "auto"):
            method_named(method, model)
        self._hold(model, bool(atom), method, None if censored is None else _flags(censored))
        if not is_traced(model):
            with jax.ensure_compile_time_eval():
                enforce(self._atom_rules())
        super().__init__(self.batch_shape, validate_args=validate_args)

    @property
    def model(self) -> Any:
        """The phjax law, or the batch of laws.

        Example:
            >>> import phjax
            >>> law = phjax.adapters.NumPyroDistribution(phjax.HyperExponential([1], [0.5]))
            >>> law.model
            HyperExponential(probs=[1], rates=[0.5])
        """
        if self._given is not None:
            return self._given
        shapes = (self._models.shape + own for own in self._own_shapes)
        leaves = [leaf.reshape(shape) for leaf, shape in zip(self._leaves, shapes, strict=True)]
        return jax.tree.unflatten(self._structure, leaves)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The shape of the batch of laws, broadcast with that of `censored`.

        Example:
            >>> import phjax
            >>> laws = phjax.HyperExponential.batch([1], [[1], [2]])
            >>> phjax.adapters.NumPyroDistribution(laws).batch_shape
            (2,)
        """
        # After `scan`, NumPyro aligns an expanded law by the shape that its base had before.
        return self._batch_shape if self._expanded else self._shape_of_leaves()

    @property
    def support(self) -> constraints.Constraint:
        """The NumPyro constraint that the values obey.

        Example:
            >>> import phjax
            >>> law = phjax.adapters.NumPyroDistribution(phjax.HyperExponential([1], [0.5]))
            >>> bool(law.support(-1.0))
            False
        """
        model = self.model
        if _has_phases(model):
            # That of NumPyro's own lifetimes, since its mixtures ask for one support.
            return _ZeroOrPositive() if self.atom else constraints.positive
        low, high = _ends(model)
        no_low, no_high = (not is_traced(end) and np.isinf(end).all() for end in (low, high))
        if no_low:
            return constraints.real if no_high else constraints.less_than(high)
        return constraints.greater_than(low) if no_high else constraints.interval(low, high)

    def expand(self, batch_shape: Sequence[int]) -> distributions.Distribution:
        """Repeat the law over a larger batch, as `numpyro.plate` does.

        Args:
            batch_shape: A shape that the present one broadcasts to.

        Returns:
            A NumPyro distribution.

        Example:
            >>> import phjax
            >>> law = phjax.adapters.NumPyroDistribution(phjax.HyperExponential([1], [0.5]))
            >>> law.expand((3,)).batch_shape
            (3,)
        """
        if tuple(batch_shape) == self.batch_shape:
            return self
        base = copy_with(self, _batch_shape=self.batch_shape, _expanded=True)
        return distributions.ExpandedDistribution(base, tuple(batch_shape))

    def sample(self, key: jax.Array, sample_shape: tuple[int, ...] = ()) -> jax.Array:
        """Draw samples, with gradients in the law's parameters.

        Args:
            key: A JAX key.
            sample_shape: The shape of the draws from each law.

        Returns:
            An array of shape `(*sample_shape, *batch_shape)`.

        Example:
            >>> import jax, phjax
            >>> law = phjax.adapters.NumPyroDistribution(phjax.HyperExponential([1], [0.5]))
            >>> law.sample(jax.random.key(0), (3,)).shape
            (3,)
        """
        check_key(key)
        models, batch = self._models.shape, self._shape_of_leaves()
        if batch != models:
            whole = copy_with(self, censored=None, _expanded=False)
            return whole.expand(batch).sample(key, sample_shape)

        def draw(model: Distribution, key: jax.Array) -> jax.Array:
            return sample(key, model, sample_shape, method=self.method)

        # The adapter's streams have a key for each law, unlike those of `phjax.sample`.
        for _ in batch:
            draw = jax.vmap(draw)
        samples = draw(self.model, jax.random.split(key, batch) if batch else key)
        return jnp.moveaxis(samples, range(len(batch)), range(-len(batch), 0))

    def log_prob(self, value: Array) -> jax.Array:
        """The log density, or the model's `logsf` where the time is censored.

        Args:
            value: Times, which broadcast against `batch_shape`.

        Returns:
            An array of the broadcast shape. With `atom=True`, a zero gets the log of the atom's
            mass.

        Example:
            >>> import phjax
            >>> law = phjax.adapters.NumPyroDistribution(phjax.HyperExponential([1], [0.5]))
            >>> round(float(law.log_prob(2.0)), 3)
            -1.693
        """
        value = real_points("value", value)
        exact = _log_mass_or_density if self.atom else type(self.model).logpdf
        if self.censored is None:
            result = self._at(exact, value)
        else:
            # Each side gets harmless input where it is unused, or its gradient would be NaN.
            typical = stop_gradient(self.mean)
            bound = self._at(type(self.model).logsf, jnp.where(self.censored, value, typical))
            density = self._at(exact, jnp.where(self.censored, typical, value))
            result = jnp.where(self.censored, bound, density)
        if self._validate_args:
            # For its warning. The law's own functions know its support, which includes zero.
            at_zero = _has_phases(self.model) & (value == 0)
            self._validate_sample(namespace(value).where(at_zero, 1, value))
        return nan_unless(all_hold(self._atom_rules()), result)

    def cdf(self, value: Array) -> jax.Array:
        """The distribution function.

        Args:
            value: Times, which broadcast against `batch_shape`.

        Returns:
            P(X <= value), in the broadcast shape.

        Example:
            >>> import phjax
            >>> law = phjax.adapters.NumPyroDistribution(phjax.HyperExponential([1], [0.5]))
            >>> round(float(law.cdf(2.0)), 3)
            0.632
        """
        return self._at(type(self.model).cdf, value)

    def icdf(self, q: Array) -> jax.Array:
        """The quantile function, which phjax calls `ppf`.

        Args:
            q: Probabilities, which broadcast against `batch_shape`.

        Returns:
            The quantiles, in the broadcast shape.

        Example:
            >>> import phjax
            >>> law = phjax.adapters.NumPyroDistribution(phjax.HyperExponential([1], [0.5]))
            >>> round(float(law.icdf(0.5)), 3)
            1.386
        """
        return self._at(type(self.model).ppf, q)

    @property
    def mean(self) -> jax.Array:
        """The mean, of shape `batch_shape`.

        Example:
            >>> import phjax
            >>> law = phjax.adapters.NumPyroDistribution(phjax.HyperExponential([1], [0.5]))
            >>> float(law.mean)
            2.0
        """
        return jnp.broadcast_to(self.model.mean(), self._shape_of_leaves())

    @property
    def variance(self) -> jax.Array:
        """The variance, of shape `batch_shape`.

        Example:
            >>> import phjax
            >>> law = phjax.adapters.NumPyroDistribution(phjax.HyperExponential([1], [0.5]))
            >>> float(law.variance)
            4.0
        """
        return jnp.broadcast_to(self.model.var(), self._shape_of_leaves())

    def _hold(self, model: Distribution, atom: bool, method: str | None, censored: Any) -> None:
        self.atom, self.method, self._expanded = atom, method, False
        leaves, self._structure = jax.tree.flatten(model)
        batch = model.batch_shape
        self._own_shapes = tuple(leaf.shape[len(batch) :] for leaf in leaves)
        self._leaves = [leaf.reshape(leaf.shape + _SPARE_AXES) for leaf in leaves]
        # With equally many axes, the two still broadcast after `scan` has stacked them.
        extra = np.ndim(censored) - len(batch)
        self._models = np.zeros((1,) * extra + batch, np.float32)
        self.censored: Any = None if censored is None else censored[(None,) * -extra]
        self._given = model if extra <= 0 else None

    def _fields(self) -> dict[str, Any]:
        held = {*self.pytree_data_fields, *self.pytree_aux_fields, "_given"}
        added = {name: value for name, value in vars(self).items() if name not in held}
        arguments = {name: getattr(self, name) for name in ("model", "atom", "method", "censored")}
        return arguments | {"expanded": self._expanded, "added": added}

    def _restore(self, **fields: Any) -> None:
        self._hold(fields["model"], fields["atom"], fields["method"], fields.get("censored"))
        self.__dict__.update(fields["added"], _expanded=fields.get("expanded", False))

    def _shape_of_leaves(self) -> tuple[int, ...]:
        """Read anew each time, since `vmap` and `scan` stack and slice them."""
        return np.broadcast_shapes(np.shape(self._models), np.shape(self.censored))

    def _atom_rules(self) -> list[Rule]:
        if isinstance(self.model, Truncated) and _has_phases(self.model.law):
            mass = stop_gradient(self.model.cdf(0.0))
            message = "the model has an atom of {value} at zero; pass low=0"
            return [Rule(~(mass > PRINTED), mass, message)]
        if self.atom or not _has_phases(self.model):
            return []
        alpha = stop_gradient(self.model.alpha)
        mass, rounding = 1 - alpha.sum(-1), 4 * jnp.finfo(alpha.dtype).eps * abs(alpha).sum(-1)
        message = "the model has an atom of {value} at zero; pass atom=True, or make alpha sum to 1"
        return [Rule(~(mass > PRINTED + rounding), mass, message)]

    def _at(self, function: Callable[..., jax.Array], value: Array) -> jax.Array:
        """`censored` may have axes that the laws lack."""
        result = function(self.model, real_points("value", value))
        return jnp.broadcast_to(result, np.broadcast_shapes(result.shape, self._shape_of_leaves()))

    def _after_scan(self) -> "NumPyroDistribution":
        return copy_with(self, _batch_shape=self._shape_of_leaves())


promote_batch_shape.register(NumPyroDistribution, methodcaller("_after_scan"))


def _has_phases(model: Distribution) -> bool:
    return hasattr(type(model), "size")


def _ends(model: Any) -> tuple[Array, Array]:
    """From the parameters, so that a concrete end stays concrete beside a traced one."""
    if not isinstance(model, Truncated):
        return model.low + model.offset, model.high + model.offset
    low, high = (0.0, np.inf) if _has_phases(model.law) else _ends(model.law)
    return (
        namespace(low, model.low).maximum(low, model.low),
        namespace(high, model.high).minimum(high, model.high),
    )


def _flags(censored: Any) -> Array:
    flags = namespace(censored).asarray(censored)
    if flags.dtype != bool and not is_traced(flags) and not np.isin(flags, (0, 1)).all():
        raise Refusal(
            "censored must be True where a time is only a lower bound, and False where it is "
            f"exact; got {censored!r:.80}"
        )
    return flags.astype(bool)


def _log_mass_or_density(model: Distribution, x: jax.Array) -> jax.Array:
    # Each side gets harmless input where it is unused, or its gradient would be NaN.
    at_zero = x == 0
    log_mass = jnp.log(jnp.where(at_zero, model.cdf(0.0), 1))
    return jnp.where(
        at_zero, log_mass, model.logpdf(jnp.where(at_zero, stop_gradient(model.mean()), x))
    )
