"""Which method draws a model. The choice follows from the model, never from a timing."""

from contextlib import suppress

import numpy as np

from phjax._cache import cached
from phjax._errors import Refusal
from phjax.methods import METHODS, LawMethod, method_named, methods_for
from phjax.models._distribution import MatrixDistribution
from phjax.models._lowering import host_form
from phjax.models._mixtures import ErlangMixture
from phjax.sampling._arguments import AnyLaw
from phjax.sampling._sampler import Sampler, build_sampler
from phjax.transform import cheapest

# Efforts, in the unit of `LawMethod.effort`.
_TABLE = 6.0
_NOT_WORTH_A_SEARCH = 20.0
# With more phases the Feedback-Erlang forms take long to find, and lose to inversion or a chain.
_LARGEST_FOR_REJECTION = 16


def default_method(model: AnyLaw) -> LawMethod:
    """An exact method of bounded time, from the model's class alone."""
    return next(
        way for way in methods_for(model).values() if way.default and way.takes_as_given(model)
    )


def method_for(model: AnyLaw, name: str | None) -> LawMethod:
    return default_method(model) if name is None else method_named(name, model)


@cached
def fastest(model: AnyLaw, exact: bool, dtype: np.dtype) -> Sampler:
    """The sampler of the quickest method that takes the model and meets its tolerance."""
    default = default_method(model)
    if (methods := methods_for(model)) is not METHODS:
        with suppress(Refusal):
            return build_sampler(model, methods.get("alias", default), dtype)
        return build_sampler(model, default, dtype)
    direct = _effort(model, default)
    if not exact and direct > _TABLE:
        with suppress(Refusal):
            return build_sampler(model, METHODS["table"], dtype)
    # No other form does better than one choice and one Erlang variate.
    at_its_best = isinstance(host_form(model), ErlangMixture) or direct <= _NOT_WORTH_A_SEARCH
    if isinstance(model, MatrixDistribution) and not at_its_best:
        for option, method in _by_effort(model):
            with suppress(Refusal):
                return build_sampler(option, method, dtype)
    return build_sampler(model, default, dtype)


@cached
def _by_effort(model: MatrixDistribution) -> list[tuple[AnyLaw, LawMethod]]:
    """The exact methods that take the model, or its cheapest form, with the quickest first."""
    methods = [method for method in METHODS.values() if method.exact]
    if model.size > _LARGEST_FOR_REJECTION:
        methods = [method for method in methods if method.takes]
    options: list[tuple[AnyLaw, LawMethod]] = [(model, method) for method in methods]
    with suppress(Refusal):
        cheap = cheapest(model)
        options += [(cheap, default_method(cheap)), (cheap, METHODS["play"])]
    efforts = [_effort(*option) for option in options]
    return [options[i] for i in np.argsort(efforts, kind="stable") if efforts[i] < np.inf]


def _effort(model: AnyLaw, method: LawMethod) -> float:
    try:
        form = host_form(method.take(model))
        with np.errstate(all="ignore"):
            if method.effort:
                return method.effort(form)
            return 5 + 4 * float(method.cost(form).worst_uniforms)
    except Refusal:
        return np.inf
