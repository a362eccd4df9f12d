"""`cost`."""

import jax.numpy as jnp
import numpy as np

from phjax._arrays import compiled, default_float, is_traced
from phjax.methods import Cost, LawMethod
from phjax.models._lowering import device_form, host_form, nan_unless, over_laws, validate
from phjax.sampling._arguments import AnyLaw, check_law
from phjax.sampling._choice import method_for


def cost(model: AnyLaw, method: str | None) -> Cost:
    """Count the operations that a method needs for one sample, to compare methods and forms.

    The counts are those of the published procedure, as `phjax.reference` spends them. They are no
    timings: the JAX kernels differ where that is faster or more accurate. This works under `jit`,
    `vmap` and `grad` wherever the method takes a traced law.

    Args:
        model: A law, or a batch of laws.
        method: One of the methods that `prepare` lists, or None for the default of `sample`. A
            method that converts the law is costed on the converted form.

    Returns:
        A `Cost`, whose fields have the shape `batch_shape`.

    Raises:
        ValueError: If the method is unknown or does not take this law.

    Example:
        >>> import phjax
        >>> A = [[-1, 0.9, 0.1], [1.5, -2, 0.5], [2.5, 0, -3]]
        >>> law = phjax.PhaseType([0.7, 0.1, 0.2], A)
        >>> [round(float(phjax.cost(law, method).steps), 1) for method in ("play", "monocyclic")]
        [39.9, 3.9]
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
