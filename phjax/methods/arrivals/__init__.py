"""The ways to draw arrivals. A new one is a file with an `ArrivalMethod`, and a line here."""

from phjax.methods.arrivals.default import default_method
from phjax.methods.arrivals.inversion import INVERSION
from phjax.methods.arrivals.method import ArrivalMethod, Paths
from phjax.methods.arrivals.play import PLAY
from phjax.methods.arrivals.rejection import HYPER_FE, HYPO_FE

__all__ = ["ARRIVAL_METHODS", "ArrivalMethod", "Paths", "default_method"]

ARRIVAL_METHODS = {method.name: method for method in (PLAY, INVERSION, HYPER_FE, HYPO_FE)}
