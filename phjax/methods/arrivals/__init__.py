"""The ways to draw arrivals. A new one is a file with a `Method`, and a line here."""

from phjax.methods.arrivals._default import default_method
from phjax.methods.arrivals._inversion import INVERSION
from phjax.methods.arrivals._method import ArrivalMethod, Paths
from phjax.methods.arrivals._play import PLAY
from phjax.methods.arrivals._rejection import HYPER_FE, HYPO_FE

__all__ = ["ARRIVAL_METHODS", "ArrivalMethod", "Paths", "default_method"]

ARRIVAL_METHODS = {method.name: method for method in (PLAY, INVERSION, HYPER_FE, HYPO_FE)}
