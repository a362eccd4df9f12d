"""The papers' procedures in plain NumPy: slow, readable, and independent of the JAX kernels.

Each takes a source of uniforms and then plain arrays, and draws one variate or one path. Pass a
`CountingSource` to see what it spends.
"""

from phjax.reference._phase_type import count, monocyclic, play, simple_count, simple_play
from phjax.reference._source import CountingSource

__all__ = ["CountingSource", "count", "monocyclic", "play", "simple_count", "simple_play"]
