"""Which method draws a model. The choice follows from the model, never from a timing."""

from contextlib import suppress
from functools import partial

import numpy as np

from phjax.methods import METHODS, Method, method_named
from phjax.models import Distribution
from phjax.models.matrix import MatrixDistribution
from phjax.models.mixtures import ErlangMixture
from phjax.models.model import remembered
from phjax.sampling.sampler import Sampler, build_sampler, host_form
from phjax.transform import cheapest

# Efforts, in the unit of `Method.effort`.
_TABLE = 6.0
_NOT_WORTH_A_SEARCH = 20.0
# With more phases the Feedback-Erlang forms take long to find, and lose to inversion or a chain.
_LARGEST_FOR_REJECTION = 16


def default_method(model: Distribution) -> Method:
    """An exact method of bounded time, from the model's class alone."""
    suited = (method for method in METHODS.values() if isinstance(model, method.default_for))
    return next(suited, METHODS["inversion"])


def method_for(model: Distribution, name: str | None) -> Method:
    return default_method(model) if name is None else method_named(name)


def fastest(model: Distribution, exact: bool, dtype: np.dtype) -> Sampler:
    """The sampler of the quickest method that takes the model and meets its tolerance."""
    default = default_method(model)
    direct = _effort(model, default)
    if not exact and direct > _TABLE:
        with suppress(ValueError):
            return build_sampler(model, METHODS["table"], dtype)
    # No other form does better than one choice and one Erlang variate.
    at_its_best = isinstance(model, ErlangMixture) or direct <= _NOT_WORTH_A_SEARCH
    if isinstance(model, MatrixDistribution) and not at_its_best:
        for form, method in remembered(model, "by effort", partial(_by_effort, model)):
            with suppress(ValueError):
                return build_sampler(form, method, dtype)
    return build_sampler(model, default, dtype)


def _by_effort(model: MatrixDistribution) -> list[tuple[Distribution, Method]]:
    """The exact methods that take the model, or its cheapest form, with the quickest first."""
    methods = [method for method in METHODS.values() if method.exact]
    if model.size > _LARGEST_FOR_REJECTION:
        methods = [method for method in methods if not method.on_host]
    options: list[tuple[Distribution, Method]] = [(model, method) for method in methods]
    with suppress(ValueError):
        form = cheapest(model)
        options += [(form, default_method(form)), (form, METHODS["play"])]
    efforts = [_effort(*option) for option in options]
    return [options[i] for i in np.argsort(efforts, kind="stable") if efforts[i] < np.inf]


def _effort(model: Distribution, method: Method) -> float:
    try:
        form = host_form(model, method)
        with np.errstate(all="ignore"):
            if method.effort:
                return method.effort(form)
            return 5 + 4 * float(method.cost(form).worst_uniforms)
    except ValueError:
        return np.inf
