"""A distribution for NumPyro."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro import distributions
from numpyro.distributions import constraints
from numpyro.distributions.util import validate_sample

from phjax._arrays import Array, is_traced, stop_gradient
from phjax._errors import Refusal
from phjax._pickles import PickledAttributes
from phjax._streams import check_key
from phjax.methods import method_named
from phjax.models import Distribution
from phjax.models._distribution import MatrixDistribution, real_points
from phjax.models._form import Law
from phjax.models._lowering import nan_unless, summarise
from phjax.models._rules import PRINTED, Rule, all_hold, enforce
from phjax.sampling import sample
from phjax.sampling._arguments import check_distribution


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
    """Any phjax distribution as a NumPyro one, with reparameterised samples.

    A model built under `jax.vmap` is a batch. An atom at zero must be declared with `atom=True`:
    `log_prob(0)` is then the logarithm of its mass, and the site must be observed.
    """

    pytree_data_fields = ("model",)
    pytree_aux_fields = ("method", "atom")
    _STORED = ("model", "atom", "method")

    def __init__(
        self,
        model: Distribution,
        *,
        atom: bool = False,
        method: str | None = None,
        validate_args: bool | None = None,
    ) -> None:
        check_distribution(model)
        if atom and not isinstance(model, MatrixDistribution):
            raise Refusal(f"atom=True needs a law with phases; got {type(model).__name__}")
        if method not in (None, "auto"):
            method_named(method)
        self.model, self.atom, self.method = model, bool(atom), method
        if not is_traced(model):
            with jax.ensure_compile_time_eval():
                enforce(self._atom_rules())
        super().__init__(self.batch_shape, validate_args=validate_args)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        # Read from the leaves, which `vmap` and `scan` may have stacked or sliced.
        name, parameter = next(iter(self.model._PARAMETERS.items()))
        shape = getattr(getattr(self.model, name), "shape", ())
        return shape[: len(shape) - parameter.ndim]

    @property
    def support(self) -> constraints.Constraint:
        if isinstance(self.model, MatrixDistribution):
            return _ZeroOrPositive() if self.atom else constraints.nonnegative
        return constraints.interval(*self._each(lambda model: summarise(model, Law.support)))

    def sample(self, key: jax.Array, sample_shape: tuple[int, ...] = ()) -> jax.Array:
        check_key(key)

        def draw(model: Distribution, key: jax.Array) -> jax.Array:
            return sample(key, model, sample_shape, method=self.method)

        batch = len(self.batch_shape)
        samples = self._each(draw, jax.random.split(key, self.batch_shape) if batch else key)
        return jnp.moveaxis(samples, range(batch), range(-batch, 0))

    @validate_sample
    def log_prob(self, value: Array) -> jax.Array:
        if self.atom:
            return self._at(_log_mass_or_density, value)
        rules = self._atom_rules()
        return nan_unless(all_hold(rules), self._at(type(self.model).logpdf, value))

    def cdf(self, value: Array) -> jax.Array:
        return self._at(type(self.model).cdf, value)

    def icdf(self, q: Array) -> jax.Array:
        return self._at(type(self.model).ppf, q)

    @property
    def mean(self) -> jax.Array:
        return self._each(type(self.model).mean)

    @property
    def variance(self) -> jax.Array:
        return self._each(type(self.model).var)

    def _atom_rules(self) -> list[Rule]:
        if self.atom or not isinstance(self.model, MatrixDistribution):
            return []
        mass = stop_gradient(self._each(lambda model: model.cdf(0.0)))
        message = "the model has an atom of {value} at zero; pass atom=True, or make alpha sum to 1"
        return [Rule(~(mass > PRINTED), mass, message)]

    def _each(self, function: Callable[..., Any], *arrays: Array) -> Any:
        """`function` of each model, and of arrays that begin with the batch's axes."""
        for _ in self.batch_shape:
            function = jax.vmap(function)
        return function(self.model, *arrays)

    def _at(self, function: Callable[..., jax.Array], value: Array) -> jax.Array:
        """Broadcasts points against the batch, with each model's set-up done only once."""
        value, batch = real_points("value", value), self.batch_shape
        shape = np.broadcast_shapes(value.shape, batch)
        own = [axis for axis in range(-len(batch), 0) if batch[axis] != 1]
        points = jnp.moveaxis(jnp.broadcast_to(value, shape), own, range(len(own)))
        each = math.prod(points.shape[len(own) :])
        results = self._each(function, points.reshape(*batch, each))
        return jnp.moveaxis(results.reshape(points.shape), range(len(own)), own)


def _log_mass_or_density(model: Distribution, x: jax.Array) -> jax.Array:
    # Each side gets harmless input where it is unused, or its gradient would be NaN.
    at_zero = x == 0
    log_mass = jnp.log(jnp.where(at_zero, model.cdf(0.0), 1))
    return jnp.where(
        at_zero, log_mass, model.logpdf(jnp.where(at_zero, stop_gradient(model.mean()), x))
    )
