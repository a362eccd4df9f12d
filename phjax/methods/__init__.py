"""The ways to draw. A new one is a file with a `LawMethod`, and a line in this table."""

from phjax._errors import Refusal
from phjax.methods._alias import ALIAS
from phjax.methods._bisection import BISECTION
from phjax.methods._branches import BRANCHES
from phjax.methods._count import COUNT
from phjax.methods._inversion import INVERSION
from phjax.methods._method import Cost, LawMethod
from phjax.methods._monocyclic import MONOCYCLIC
from phjax.methods._play import PLAY
from phjax.methods._rejection import HYPER_FE, HYPO_FE
from phjax.methods._reward_play import REWARD_PLAY
from phjax.methods._simple_count import SIMPLE_COUNT
from phjax.methods._simple_play import SIMPLE_PLAY
from phjax.methods.table import TABLE
from phjax.models import DiscretePhaseType, MultivariatePhaseType
from phjax.models._model import Model

__all__ = ["EVERY_METHOD", "METHODS", "Cost", "LawMethod", "method_named", "methods_for"]

METHODS: dict[str, LawMethod] = {
    method.name: method
    for method in (
        PLAY,
        COUNT,
        SIMPLE_COUNT,
        SIMPLE_PLAY,
        MONOCYCLIC,
        BRANCHES,
        HYPER_FE,
        HYPO_FE,
        INVERSION,
        TABLE,
    )
}
# Counts and vectors have methods of their own.
_BY_CLASS: dict[type, dict[str, LawMethod]] = {
    DiscretePhaseType: {method.name: method for method in (BISECTION, ALIAS)},
    MultivariatePhaseType: {REWARD_PLAY.name: REWARD_PLAY},
}
EVERY_METHOD = METHODS | {name: own[name] for own in _BY_CLASS.values() for name in own}


def methods_for(model: Model) -> dict[str, LawMethod]:
    """The methods that draw this kind of sample."""
    return next((own for kind, own in _BY_CLASS.items() if isinstance(model, kind)), METHODS)


def method_named(name: str, model: Model) -> LawMethod:
    methods = methods_for(model)
    if not isinstance(name, str) or name not in methods:
        known = isinstance(name, str) and name in EVERY_METHOD
        fault = f"does not take a {type(model).__name__}" if known else "is unknown"
        raise Refusal(f"method {name!r} {fault}; the methods are {', '.join(methods)}")
    return methods[name]
