"""Models from models. Each result is an ordinary model, with exact atoms and exit rates.

Laws may have atoms at zero, and all operations but `reward` take matrix-exponential ones. Batches
of laws broadcast against each other. Under `jit`, `vmap` and `grad`, an invalid traced argument
gives a law of NaN.
"""

from phjax.compose._mixture import mixture
from phjax.compose._one_law import equilibrium, residual, scale
from phjax.compose._order import maximum, minimum, order_statistic
from phjax.compose._processes import mmpp, renewal, superpose, thin
from phjax.compose._steps import compound, reward
from phjax.compose._sums import sum

__all__ = [
    "compound",
    "equilibrium",
    "maximum",
    "minimum",
    "mixture",
    "mmpp",
    "order_statistic",
    "renewal",
    "residual",
    "reward",
    "scale",
    "sum",
    "superpose",
    "thin",
]
