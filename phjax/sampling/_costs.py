"""`cost`."""

import jax.numpy as jnp
import numpy as np

from phjax._arrays import compiled, default_float, is_traced
from phjax.methods import Cost, LawMethod
from phjax.models._lowering import device_form, host_form, nan_unless, over_laws, validate
from phjax.sampling._arguments import AnyLaw, check_law
from phjax.sampling._choice import method_for


def cost(model: AnyLaw, method: str | None) -> Cost:
    """The expected operations for one sample by `method`, as the papers count them.

    A method that converts the model is costed on the converted form. This works under `jit`,
    `vmap` and `grad` wherever the method can be traced, and so for a batch, law by law.
    """
    check_law(model)
    chosen = method_for(model, method)
    if is_traced(model) or model.batch_shape:
        return _traced_cost(chosen.take(model), chosen, validate(model))
    with np.errstate(all="ignore"):
        return _as_arrays(chosen.cost(host_form(chosen.take(model))))


@compiled(1, 2)
def _traced_cost(model: AnyLaw, method: LawMethod, validated: bool) -> Cost:
    def of_one(model: AnyLaw) -> Cost:
        law, valid = device_form(model, validated)
        return nan_unless(valid, _as_arrays(method.cost(law)))

    return over_laws(of_one, model)


def _as_arrays(counts: Cost) -> Cost:
    return Cost(*(jnp.asarray(count, default_float()) for count in counts))
