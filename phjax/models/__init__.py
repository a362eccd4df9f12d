"""Parameters, validation, densities and moments."""

from phjax.models.base import Distribution
from phjax.models.cox import Coxian, GeneralizedCox
from phjax.models.matrix import host_chain
from phjax.models.matrix_exponential import MatrixExponential
from phjax.models.mixtures import HyperErlang, HyperExponential
from phjax.models.model import on_host
from phjax.models.phase_type import PhaseType
from phjax.models.processes import MarkovArrivalProcess, RationalArrivalProcess
from phjax.models.series import Acyclic, Monocyclic

__all__ = [
    "Acyclic",
    "Coxian",
    "Distribution",
    "GeneralizedCox",
    "HyperErlang",
    "HyperExponential",
    "MarkovArrivalProcess",
    "MatrixExponential",
    "Monocyclic",
    "PhaseType",
    "RationalArrivalProcess",
    "host_chain",
    "on_host",
]
