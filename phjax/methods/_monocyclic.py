"""Monocyclic (Reinecke et al.): a geometric number of loops and one Erlang time a block."""

import jax
import jax.numpy as jnp
import numpy as np

from phjax._xla import PASS
from phjax.methods._blocks import Blocks, blocks_effort, pass_blocks, setup_blocks
from phjax.methods._method import Cost, LawMethod
from phjax.models._series import BlockSeries
from phjax.transform import to_monocyclic
from phjax.variates._batches import Batch, in_chunks
from phjax.variates._discrete import Choices, choices, choose


def setup(law: BlockSeries, dtype: np.dtype) -> tuple[Choices, Blocks]:
    blocks = setup_blocks(np.array(law.orders), law.rates, law.feedback, law.onward, False, dtype)
    return choices(jnp.append(law.alpha, law.atom)), blocks


def kernel(plan: tuple[Choices, Blocks], batch: Batch) -> jax.Array:
    starts, blocks = plan

    def draw(part: Batch) -> jax.Array:
        stream = part.lanes()
        return pass_blocks(blocks, stream, choose(starts, stream.bits(0)))

    return in_chunks(batch, draw, PASS)


def cost(law: BlockSeries) -> Cost:
    steps, passed = law.visits(law.alpha).sum(), law.passed(law.alpha)
    looped = (passed * (law.feedback > 0)).sum()
    return Cost(
        steps,
        uniforms=1 + steps + looped,
        logs=passed.sum() + 2 * looped,
        worst_logs=3 * len(law.orders),
    )


def effort(law: BlockSeries) -> float:
    return blocks_effort(np.array(law.orders), law.feedback)


MONOCYCLIC = LawMethod(
    "monocyclic",
    "a law with a monocyclic form",
    (BlockSeries,),
    setup,
    kernel,
    to_monocyclic,
    cost=cost,
    effort=effort,
    default=True,
)
