"""Monocyclic (Reinecke et al.): a geometric number of loops and one Erlang time a block."""

import jax
import jax.numpy as jnp
import numpy as np

from phjax.methods.blocks import Blocks, blocks_effort, pass_blocks, setup_blocks
from phjax.methods.method import Cost, Method, converted
from phjax.models import Distribution, Monocyclic
from phjax.models.series import BlockSeries
from phjax.transform import to_monocyclic
from phjax.variates.batches import Batch, in_chunks
from phjax.variates.discrete import Choices, choices, choose
from phjax.xla import LIGHT_CHUNK


def take(model: Distribution) -> Distribution:
    if isinstance(model, BlockSeries):
        return model
    return converted("monocyclic", "a law with a monocyclic form", model, to_monocyclic)


def setup(model: BlockSeries, dtype: np.dtype) -> tuple[Choices, Blocks]:
    orders, feedback, onward = model._blocks()
    blocks = setup_blocks(orders, model.rates, feedback, onward, False, dtype)
    return choices(jnp.append(*model._entry())), blocks


def kernel(plan: tuple[Choices, Blocks], batch: Batch) -> jax.Array:
    starts, blocks = plan

    def draw(part: Batch) -> jax.Array:
        stream = part.lanes()
        return pass_blocks(blocks, stream, choose(starts, stream.bits(0)))

    return in_chunks(batch, draw, LIGHT_CHUNK)


def cost(model: BlockSeries) -> Cost:
    alpha, (orders, feedback, _) = model._start(), model._blocks()
    steps, passed = model._visits(alpha).sum(), model._passed(alpha)
    looped = (passed * (feedback > 0)).sum()
    return Cost(
        steps,
        uniforms=1 + steps + looped,
        logs=passed.sum() + 2 * looped,
        worst_logs=3 * len(orders),
    )


def effort(model: BlockSeries) -> float:
    return blocks_effort(*model._blocks()[:2])


MONOCYCLIC = Method("monocyclic", take, setup, kernel, cost, effort, default_for=(Monocyclic,))
