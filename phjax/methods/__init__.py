"""The ways to draw. A new one is a file with a `LawMethod`, and a line in this table."""

from phjax._errors import Refusal
from phjax.methods._branches import BRANCHES
from phjax.methods._count import COUNT
from phjax.methods._inversion import INVERSION
from phjax.methods._method import Cost, LawMethod
from phjax.methods._monocyclic import MONOCYCLIC
from phjax.methods._play import PLAY
from phjax.methods._rejection import HYPER_FE, HYPO_FE
from phjax.methods._simple_count import SIMPLE_COUNT
from phjax.methods._simple_play import SIMPLE_PLAY
from phjax.methods.table import TABLE

__all__ = ["METHODS", "Cost", "LawMethod", "method_named"]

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


def method_named(name: str) -> LawMethod:
    if not isinstance(name, str) or name not in METHODS:
        raise Refusal(f"method {name!r} is unknown; the methods are {', '.join(METHODS)}")
    return METHODS[name]
