"""Models from a mean and a variance, from three moments, from measurements, or from other laws.

Fitting runs on the host in float64, whatever JAX's precision, and needs concrete numbers.
"""

from phjax.fit._arrival_process import arrival_process
from phjax.fit._distribution import distribution
from phjax.fit._hyper_erlang import hyper_erlang
from phjax.fit._mean_variance import mean_variance
from phjax.fit._moments import moments
from phjax.fit._phase_type import phase_type

__all__ = [
    "arrival_process",
    "distribution",
    "hyper_erlang",
    "mean_variance",
    "moments",
    "phase_type",
]
