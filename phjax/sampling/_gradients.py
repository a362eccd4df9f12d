"""Give samples their gradient, or refuse one."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.sharding import NamedSharding

from phjax._arrays import compiled
from phjax._errors import Refusal
from phjax.models import DiscretePhaseType, Distribution, MultivariatePhaseType
from phjax.models._implicit import as_quantile
from phjax.models._lowering import device_form
from phjax.sampling._arguments import AnyLaw
from phjax.sampling._sharding import on_each_device

_SAMPLE_HAS_ONE = "phjax.sample(key, model) has one in the parameters of a distribution"
# Counts do not move smoothly, and neither do vectors whose walk a change of rates may redirect.
_NO_GRADIENT: dict[type, str] = {
    DiscretePhaseType: "Its pmf, cdf and moments have one, and so does the score function, logpmf",
    MultivariatePhaseType: "Its mean() and cov() have one, and so do samples of its marginal(j)",
}


@compiled(2)
def with_gradient(model: AnyLaw, samples: jax.Array, sharding: NamedSharding | None) -> jax.Array:
    """Whatever drew it, a sample is the quantile of its own cdf value, and moves as that does."""
    for kind, instead in _NO_GRADIENT.items():
        if isinstance(model, kind):
            return without_gradient((model, samples), f"a sample of a {kind.__name__}", instead)[1]

    def attach(model: Distribution, samples: jax.Array) -> jax.Array:
        return jnp.asarray(as_quantile(device_form(model, True)[0], samples, 0.0))

    return on_each_device(attach, sharding, (False, True))(model, samples)


def without_gradient(tree: Any, what: str, instead: str = _SAMPLE_HAS_ONE) -> Any:
    """`tree` itself; differentiating through it is an error, where zero would mislead."""
    return _refusing(tree, f"{what} has no gradient. {instead}")


@partial(jax.custom_jvp, nondiff_argnums=(1,))
def _refusing(tree: Any, message: str) -> Any:
    return tree


@_refusing.defjvp
def _refuse_gradient(message: str, primals: Any, tangents: Any) -> Any:
    raise Refusal(
        f"{message}; to treat the draws as constants, use jax.lax.stop_gradient on the inputs"
    )
