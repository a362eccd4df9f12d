"""Choose a method, run it, and attach gradients."""

from phjax.sampling._arrivals import Arrivals, arrivals
from phjax.sampling._costs import cost
from phjax.sampling._draw import chunks, prepare, sample
from phjax.sampling._sampler import Sampler

__all__ = ["Arrivals", "Sampler", "arrivals", "chunks", "cost", "prepare", "sample"]
