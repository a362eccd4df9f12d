"""Choose a method, run it, and attach gradients."""

from phjax.sampling._arrivals import Arrivals, arrivals
from phjax.sampling._costs import cost
from phjax.sampling._draw import chunks, prepare, sample
from phjax.sampling._in_time import arrival_times, counts
from phjax.sampling._sampler import Sampler

__all__ = [
    "Arrivals",
    "Sampler",
    "arrival_times",
    "arrivals",
    "chunks",
    "cost",
    "counts",
    "prepare",
    "sample",
]
