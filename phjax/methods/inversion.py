"""Inversion: solve cdf(x) = u. The time does not grow with the jumps the chain would take."""

from collections.abc import Iterable

import jax
import numpy as np
from jax.tree_util import Partial

from phjax.arrays import default_float
from phjax.linalg.roots import MOST_STEPS
from phjax.methods.method import Cost, Method, ladder_effort
from phjax.models import Distribution
from phjax.models.matrix import MatrixDistribution
from phjax.models.mixtures import ErlangMixture
from phjax.models.rules import Rule
from phjax.variates.batches import Batch, in_chunks
from phjax.variates.continuous import uniform

# Nominal: each Newton step takes one logarithm and one exponential.
_NEWTON_STEPS = 4


def setup(model: Distribution, dtype: np.dtype) -> Partial:
    return model._inverse()


def kernel(quantile: Partial, batch: Batch) -> jax.Array:
    def draw(part: Batch) -> jax.Array:
        return quantile(*uniform(part.lanes().bits(0), default_float())).astype(batch.dtype)

    return in_chunks(batch, draw)


def cost(model: Distribution) -> Cost:
    return Cost(0, 1, _NEWTON_STEPS, _NEWTON_STEPS, worst_uniforms=1, worst_logs=MOST_STEPS)


def effort(model: Distribution) -> float:
    if isinstance(model, ErlangMixture):
        return 600.0 * len(model.orders)
    return 35 + (ladder_effort(model.size) if isinstance(model, MatrixDistribution) else 0)


def limits(model: Distribution, dtype: np.dtype) -> Iterable[Rule]:
    return model._precision_rules(default_float()) if isinstance(model, MatrixDistribution) else ()


INVERSION = Method("inversion", lambda model: model, setup, kernel, cost, effort, limits=limits)
