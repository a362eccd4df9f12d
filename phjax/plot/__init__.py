"""Pictures of laws and processes. Each function takes matplotlib axes as `ax` and returns them.

matplotlib is the optional extra `plot`. Values are computed in float64 whatever JAX's precision.
"""

from phjax.plot._curves import autocorrelation, density, qq, tail
from phjax.plot._diagram import phases

__all__ = ["autocorrelation", "density", "phases", "qq", "tail"]
