"""Choose a method, run it, and attach gradients."""

from phjax.sampling.arrivals import Arrivals, arrivals
from phjax.sampling.costs import cost
from phjax.sampling.draw import chunks, prepare, sample
from phjax.sampling.sampler import Sampler

__all__ = ["Arrivals", "Sampler", "arrivals", "chunks", "cost", "prepare", "sample"]
