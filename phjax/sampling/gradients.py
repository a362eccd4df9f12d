"""Give samples their gradient, or refuse one."""

from functools import partial
from typing import Any

import jax
from jax.sharding import NamedSharding

from phjax.arrays import compiled
from phjax.models import Distribution
from phjax.models.implicit import as_quantile
from phjax.models.model import settle
from phjax.sampling.sharding import on_each_device


@compiled(2)
def with_gradient(
    model: Distribution, samples: jax.Array, sharding: NamedSharding | None
) -> jax.Array:
    """Whatever drew it, a sample is the quantile of its own cdf value, and moves as that does."""

    def attach(model: Distribution, samples: jax.Array) -> jax.Array:
        return as_quantile(settle(model, True)[0], samples, 0.0)

    return on_each_device(attach, sharding, (False, True))(model, samples)


@partial(jax.custom_jvp, nondiff_argnums=(1,))
def without_gradient(tree: Any, what: str) -> Any:
    """`tree` itself; differentiating through it is an error, where zero would mislead."""
    return tree


@without_gradient.defjvp
def _refuse_gradient(what: str, primals: Any, tangents: Any) -> Any:
    raise ValueError(
        f"{what} has no gradient. phjax.sample(key, model) has one in the parameters of a "
        "distribution; to treat the draws as constants, use jax.lax.stop_gradient on the inputs"
    )
