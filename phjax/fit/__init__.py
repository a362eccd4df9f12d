"""Models from a mean and a variance, from three moments, or from measurements.

Fitting runs on the host in float64, whatever JAX's precision, and needs concrete numbers.
"""

from phjax.fit._hyper_erlang import hyper_erlang
from phjax.fit._mean_variance import mean_variance
from phjax.fit._moments import moments

__all__ = ["hyper_erlang", "mean_variance", "moments"]
