"""Pictures of laws and processes, alone or beside data.

Each function draws on the matplotlib axes `ax` and returns them. To compare models, call it again
with the same axes: each model gets its own name and colour, the scale stays, and the same data are
drawn once. A multivariate law shows each marginal, with samples of shape `(..., m)`. Durations
count in seconds.

matplotlib is the optional extra `plot`. Values are computed in float64 whatever JAX's precision.
"""

from phjax.plot._curves import autocorrelation, density, qq, tail
from phjax.plot._diagram import phases

__all__ = ["autocorrelation", "density", "phases", "qq", "tail"]
