"""SimpleCount (Reinecke et al.): choose a branch, and draw its Erlang time."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from phjax._arrays import SHORT, gather
from phjax._errors import Unsupported
from phjax._xla import LIGHT_CHUNK, computed_once
from phjax.methods._method import Cost, LawMethod
from phjax.models import Distribution
from phjax.models._mixtures import ErlangMixture
from phjax.transform._structure import recognise
from phjax.variates._batches import Batch, in_chunks, in_passes
from phjax.variates._continuous import erlang, erlang_effort, exponential
from phjax.variates._discrete import Choices, choices, choose


class Branches(NamedTuple):
    """The atom at zero is a last branch that takes no time."""

    starts: Choices
    orders: Any  # None where all are 1
    mean_stays: jax.Array


def _as_mixture(model: Distribution) -> Distribution:
    mixture = recognise(model)
    if mixture is None:
        raise Unsupported("no such structure was found in it")
    return mixture


def setup(law: ErlangMixture, dtype: np.dtype) -> Branches:
    probs, atom, orders, rates = law.branches()
    return Branches(
        choices(jnp.append(probs, atom)),
        jnp.pad(orders, (0, 1)).astype(dtype) if max(law.orders) > 1 else None,
        jnp.pad(1 / rates, (0, 1)).astype(dtype),
    )


def kernel(branches: Branches, batch: Batch) -> jax.Array:
    def draw(part: Batch) -> jax.Array:
        stream = part.lanes()
        branch = choose(branches.starts, stream.bits(0))
        if branches.orders is None:
            stays = exponential(stream.bits(1), batch.dtype)
        else:
            branch = computed_once(branch)
            stays = erlang(stream, 1, gather(branches.orders, branch))
        return stays * gather(branches.mean_stays, branch)

    loop_free = branches.orders is None and branches.starts.guide is None
    return in_passes(batch, draw) if loop_free else in_chunks(batch, draw, LIGHT_CHUNK)


def cost(law: ErlangMixture) -> Cost:
    probs, _, orders, _ = law.branches()
    steps = (probs * orders).sum()
    return Cost(steps, steps + 1, probs.sum(), worst_uniforms=max(law.orders) + 1, worst_logs=1)


def effort(law: ErlangMixture) -> float:
    choice = 1 if len(law.orders) < SHORT else 6
    return choice + (4 if max(law.orders) == 1 else 5 + erlang_effort(law.orders))


SIMPLE_COUNT = LawMethod(
    "simple_count",
    "a hyper-exponential or hyper-Erlang law",
    (ErlangMixture,),
    setup,
    kernel,
    _as_mixture,
    cost=cost,
    effort=effort,
    default=True,
)
