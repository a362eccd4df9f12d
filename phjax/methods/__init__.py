"""The ways to draw. A new one is a file with a `Method`, and a line in this table."""

from phjax.methods.branches import BRANCHES
from phjax.methods.count import COUNT
from phjax.methods.inversion import INVERSION
from phjax.methods.method import Cost, Method
from phjax.methods.monocyclic import MONOCYCLIC
from phjax.methods.play import PLAY
from phjax.methods.rejection import HYPER_FE, HYPO_FE
from phjax.methods.simple_count import SIMPLE_COUNT
from phjax.methods.simple_play import SIMPLE_PLAY
from phjax.methods.table import TABLE

__all__ = ["METHODS", "Cost", "Method", "method_named"]

METHODS = {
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


def method_named(name: str) -> Method:
    if not isinstance(name, str) or name not in METHODS:
        raise ValueError(f"method {name!r} is unknown; the methods are {', '.join(METHODS)}")
    return METHODS[name]
