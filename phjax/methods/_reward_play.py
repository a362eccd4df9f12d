"""Play with rewards: walk the chain, and add up what each stay earns.

It reads the stream as Play does, so the two take the same walk.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from phjax._arrays import Array, compiled, gather, matmul, namespace, stored
from phjax._streams import Stream
from phjax._xla import log_in_vectors, refilled_rows
from phjax.methods._method import LawMethod, Work, always
from phjax.methods._play import cost as cost_of_play
from phjax.models._multivariate import RewardLaw
from phjax.models._rules import FLOAT32_RANGE, Rule
from phjax.variates._batches import Batch, repeat_up_to, with_refill
from phjax.variates._continuous import exponential
from phjax.variates._discrete import Choices, choices, choose

# The rewards of this many stays are added in one pass, which is three times as fast as one by one.
_GROUP = 4


class RewardWalk(NamedTuple):
    """With n phases, position n is absorption and position n + 1 is before the start."""

    successors: Choices  # over the places in a row of `targets`
    targets: Array
    earnings: Array  # (positions, m): the mean of one stay
    groups_a_round: Array


def setup(law: RewardLaw, dtype: np.dtype) -> RewardWalk:
    xp, (alpha, atom, A, exits) = namespace(law), law.walk.chain()
    moves = xp.column_stack([xp.maximum(A, 0), exits])
    weights = xp.vstack([moves, xp.arange(len(A) + 1) == len(A), xp.append(alpha, atom)])
    # Large chains are sparse, so the possible successors come first, and the host keeps only them.
    targets = xp.argsort(weights == 0, axis=-1, stable=True).astype(np.int32)
    if xp is np:
        targets = targets[:, : np.count_nonzero(weights, -1).max()]
    successors = _choices(xp.take_along_axis(weights, targets, -1))
    earnings = xp.pad(law.rewards / -A.diagonal()[:, None], [(0, 2), (0, 0)]).astype(dtype)
    groups = xp.ceil(xp.clip(xp.nan_to_num(_steps_a_round(law)), 1, 256) / _GROUP - 0.01)
    return RewardWalk(successors, targets, earnings, groups.astype(np.int32))


_choices = compiled()(choices)


def _steps_a_round(law: RewardLaw) -> Array:
    """A longer round refills less often, and leaves no lane idle if all walks are that long."""
    xp, walk = namespace(law), law.walk
    visits = walk.occupancy() * -walk.chain().A.diagonal()
    mean = matmul(walk.alpha, visits).sum()
    variance = 2 * matmul(matmul(walk.alpha, visits), visits.sum(-1)) - mean - mean**2
    return xp.maximum(2 * mean**0.5, 1 + mean - 2 * xp.maximum(variance, 0) ** 0.5)


def kernel(walk: RewardWalk, batch: Batch) -> jax.Array:
    absorbed, width = len(walk.targets) - 2, walk.targets.shape[1]

    def advance(stream: Stream, state: Any) -> Any:
        def jump(phase: jax.Array, steps: jax.Array) -> tuple[jax.Array, jax.Array]:
            place = choose(walk.successors, stream.bits(2 * steps), phase)
            return gather(walk.targets.ravel(), phase * width + place), phase

        def group(state: Any) -> Any:
            phase, steps, earned = state
            each = steps + np.arange(_GROUP, dtype=np.uint32)[:, None]
            bits = stream.bits(2 * each + 1).stored()
            stays = stored(exponential(bits, batch.dtype, log_in_vectors))
            phase, visited = lax.scan(jump, phase, each)
            for where, stay in zip(visited, stays, strict=True):
                rates = jnp.asarray(walk.earnings).at[where]
                earned += stay[:, None] * rates.get(
                    mode="promise_in_bounds", wrap_negative_indices=False
                )
            return phase, steps + _GROUP, earned

        # A round is summed apart from the total, which a long walk makes too coarse for one stay.
        phase, steps, total = state
        start = phase, steps, jnp.zeros_like(total)
        phase, steps, earned = repeat_up_to(jnp.asarray(walk.groups_a_round), group, start)
        return phase, steps, total + earned

    def outcome(state: Any) -> tuple[jax.Array, jax.Array]:
        return state[0] == absorbed, state[2]

    rewards = walk.earnings.shape[1]
    fresh = jnp.int32(absorbed + 1), jnp.uint32(0), jnp.zeros(rewards, batch.dtype)
    return with_refill(batch, fresh, advance, outcome, 0, refilled_rows(batch.count, rewards))


def limits(law: RewardLaw, dtype: np.dtype) -> Iterator[Rule]:
    xp, (least, most) = namespace(law), FLOAT32_RANGE if dtype == np.float32 else (0, 1e290)
    earnings = law.rewards / -law.walk.chain().A.diagonal()[:, None]
    largest = earnings.max(0)
    yield Rule(
        (largest <= most) & xp.where(law.rewards.any(0), largest >= least, True),
        largest,
        f"one stay earns up to {{value}} of reward {{at}}, beyond {dtype}; change its unit",
    )


REWARD_PLAY = LawMethod(
    "reward_play",
    "a multivariate phase-type law",
    (RewardLaw,),
    setup,
    kernel,
    limits=limits,
    work=lambda law: Work(*law.walk.expected_jumps()),
    on_host=always,
    cost=lambda law: cost_of_play(law.walk),
    default=True,
    vector=lambda walk: walk.earnings.shape[1:],
)
