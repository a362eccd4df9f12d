"""Other representations of the same law.

One law can be written with many pairs of `alpha` and `A`, and the cost of a draw depends on which.
`phjax.prepare` converts for you, so use this package when you want the representation itself. It
runs on the host, takes one law with concrete parameters, and has no gradient.

The law counts, not its class: a `MatrixExponential` that is phase-type has a monocyclic form. An
atom at zero is kept. Every computed result is checked against the input's first five moments and
both of its tails; a conversion that fails raises `ConversionError`.
"""

from phjax.transform._basis import similarity
from phjax.transform._canonical import to_acyclic, to_monocyclic
from phjax.transform._errors import ConversionError
from phjax.transform._feedback_erlang import to_hyper_fe, to_hypo_fe
from phjax.transform._search import cheapest

__all__ = [
    "ConversionError",
    "cheapest",
    "similarity",
    "to_acyclic",
    "to_hyper_fe",
    "to_hypo_fe",
    "to_monocyclic",
]
