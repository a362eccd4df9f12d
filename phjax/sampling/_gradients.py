"""Give samples their gradient, or refuse one."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.sharding import NamedSharding

from phjax._arrays import compiled
from phjax._errors import Refusal
from phjax.models import Distribution
from phjax.models._implicit import as_quantile
from phjax.models._lowering import device_form
from phjax.sampling._sharding import on_each_device


@compiled(2)
def with_gradient(
    model: Distribution, samples: jax.Array, sharding: NamedSharding | None
) -> jax.Array:
    """Whatever drew it, a sample is the quantile of its own cdf value, and moves as that does."""

    def attach(model: Distribution, samples: jax.Array) -> jax.Array:
        return jnp.asarray(as_quantile(device_form(model, True)[0], samples, 0.0))

    return on_each_device(attach, sharding, (False, True))(model, samples)


@partial(jax.custom_jvp, nondiff_argnums=(1,))
def without_gradient(tree: Any, what: str) -> Any:
    """`tree` itself; differentiating through it is an error, where zero would mislead."""
    return tree


@without_gradient.defjvp
def _refuse_gradient(what: str, primals: Any, tangents: Any) -> Any:
    raise Refusal(
        f"{what} has no gradient. phjax.sample(key, model) has one in the parameters of a "
        "distribution; to treat the draws as constants, use jax.lax.stop_gradient on the inputs"
    )
