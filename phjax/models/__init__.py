"""Parameters, validation, densities and moments."""

from phjax.models._cox import Coxian, GeneralizedCox
from phjax.models._discrete import DiscretePhaseType
from phjax.models._distribution import Distribution
from phjax.models._matrix_exponential import MatrixExponential
from phjax.models._mixtures import HyperErlang, HyperExponential
from phjax.models._multivariate import MultivariatePhaseType
from phjax.models._phase_type import PhaseType
from phjax.models._processes import MarkovArrivalProcess, RationalArrivalProcess
from phjax.models._series import Acyclic, Monocyclic
from phjax.models._truncated import Truncated

__all__ = [
    "Acyclic",
    "Coxian",
    "DiscretePhaseType",
    "Distribution",
    "GeneralizedCox",
    "HyperErlang",
    "HyperExponential",
    "MarkovArrivalProcess",
    "MatrixExponential",
    "Monocyclic",
    "MultivariatePhaseType",
    "PhaseType",
    "RationalArrivalProcess",
    "Truncated",
]
