"""Other representations of the same law. Host side: the parameters must be concrete.

Every result is checked against the input's moments and both of its tails. A conversion that fails
raises `ConversionError` and says why; none returns a different law.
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
