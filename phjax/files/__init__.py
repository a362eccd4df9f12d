"""Model files and traces. Reading a trace does not import JAX."""

from phjax.files._models import load, save
from phjax.files._traces import read_trace

__all__ = ["load", "read_trace", "save"]
