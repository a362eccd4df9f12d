"""Algorithm 1 of Horvath and Telek, on Feedback-Erlang blocks side by side or in series.

The paper accepts with (f+ + f-) / f+. That sum cancels wherever the blocks have a heavier tail
than the law, so the numerator here is the density in the law's own representation. Both
densities come from ladders built once, which repeated eigenvalues do not disturb.
"""

from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from phjax._arrays import compiled
from phjax._streams import Stream
from phjax._xla import computed_once
from phjax.linalg._evaluate import checked_density
from phjax.linalg._ladder import Chain, Ladder, ladder_down_to, ladder_of_height, step_of
from phjax.methods._blocks import Blocks, blocks_effort, pass_blocks, setup_blocks
from phjax.methods._method import STEP_EFFORT, Cost, LawMethod, Work, always, ladder_effort
from phjax.models import Distribution
from phjax.models._matrix import DEEPEST_TAIL, MatrixLaw
from phjax.models._rules import Rule
from phjax.transform._feedback_erlang import block_form
from phjax.transform._representation import law_to_convert
from phjax.variates._batches import Batch, in_chunks, with_refill
from phjax.variates._continuous import exponential
from phjax.variates._discrete import Choices, choices, choose

LEAST_ACCEPTANCE = 1e-4
# At the least acceptance, this many tries all fail with probability 1e-45.
_MOST_TRIES = 2**20


class Plan(NamedTuple):
    starts: Choices
    blocks: Blocks
    ladders: tuple[Ladder, Ladder] | None  # f and f+; None where every proposal is accepted


def _weights(law: MatrixLaw, series: bool) -> np.ndarray:
    """The positive part of the blocks' initial vector, and then the atom."""
    return np.append(np.maximum(block_form(law, series).alpha, 0), law.atom)


def setup(series: bool, law: MatrixLaw, dtype: np.dtype) -> Plan:
    form, weights = block_form(law, series), _weights(law, series)
    _, orders, rates, feedback, ends = form
    blocks = setup_blocks(orders, rates, feedback, 1 - feedback, ends, dtype)
    starts = compiled()(choices)(weights)
    if form.is_markovian():
        return Plan(starts, blocks, None)
    positive = Chain(weights[:-1], np.zeros(()), form.generator(), form.exits())
    proposal = ladder_down_to(positive, DEEPEST_TAIL)
    chain = law.chain()
    height = proposal.height + int(np.log2(proposal.step / step_of(chain.A)))
    own = ladder_of_height(chain, max(height, 1))
    return Plan(starts, blocks, (own.trimmed(dtype), proposal.trimmed(dtype)))


def kernel(plan: Plan, batch: Batch) -> jax.Array:
    def propose(stream: Stream) -> jax.Array:
        return pass_blocks(plan.blocks, stream, choose(plan.starts, stream.bits(0)))

    if plan.ladders is None:
        return in_chunks(batch, lambda part: propose(part.lanes()))
    law, proposal = plan.ladders

    def attempt(stream: Stream, state: Any) -> Any:
        tries = state[0]
        stream = stream.attempt(tries)
        x = propose(stream)
        density, margin = checked_density(law, x, float(np.finfo(batch.dtype).eps))
        ratio = density.over(checked_density(proposal, x, 0.0)[0])
        accepted = (exponential(stream.bits(1), batch.dtype) > -jnp.log(ratio)) | (x == 0)
        result = jnp.where(margin < 0, -x, jnp.where(accepted, x, np.nan))
        return tries + 1, computed_once(jnp.where(x < proposal.reach(), result, np.nan))

    def outcome(state: Any) -> tuple[jax.Array, jax.Array]:
        return ~jnp.isnan(state[1]) | (state[0] >= _MOST_TRIES), state[1]

    return with_refill(batch, (jnp.uint32(0), jnp.zeros((), batch.dtype)), attempt, outcome)


def cost(series: bool, law: MatrixLaw) -> Cost:
    """Totals over all tries. A try starts by the positive part, so the sums are weighted by it."""
    blocks, weights = block_form(law, series), _weights(law, series)[:-1]
    tries = 1 / blocks.acceptance()
    before = np.append(0, np.cumsum(weights)[np.cumsum(blocks.orders) - 1])
    passed = before[1:] - np.maximum.accumulate(before[:-1] * np.append(0, blocks.ends[:-1]))
    looped = passed[blocks.feedback > 0].sum()
    # Copies of one block share an Erlang variate.
    differs = np.diff([blocks.orders, blocks.rates, blocks.feedback], append=0).any(0)
    erlangs = passed[differs | blocks.ends].sum()
    tests = 0 if blocks.is_markovian() else weights.sum()
    steps = weights @ blocks.steps()
    uniforms = tries + steps + looped + tests
    return Cost(steps, uniforms, looped + erlangs, tests * len(weights), blocks.acceptance())


def effort(series: bool, law: MatrixLaw) -> float:
    form = block_form(law, series)
    proposal = blocks_effort(form.orders, form.feedback)
    if form.is_markovian():
        return proposal
    densities = ladder_effort(law.size) + ladder_effort(len(form.alpha))
    return (proposal + densities) / form.acceptance()


def limits(name: str, series: bool, law: MatrixLaw, dtype: np.dtype) -> Iterator[Rule]:
    form = block_form(law, series)
    if form.is_markovian():
        return
    acceptance = form.acceptance()
    other = "; use the other Feedback-Erlang method, 'inversion' or phjax.prepare(model)"
    message = f"method {name!r} would accept {{value}} of its proposals, below {LEAST_ACCEPTANCE:g}"
    yield Rule(acceptance >= LEAST_ACCEPTANCE, acceptance, message + other)
    yield from law.inversion_rules(dtype)


def _method(name: str, series: bool) -> LawMethod[MatrixLaw, Plan]:
    def with_blocks(model: Distribution) -> Distribution:
        block_form(law_to_convert(model, "it"), series)
        return model

    return LawMethod(
        name,
        "a law with a Feedback-Erlang form",
        (),
        partial(setup, series),
        kernel,
        with_blocks,
        partial(limits, name, series),
        work=lambda law: Work(*[effort(series, law) / STEP_EFFORT] * 2),
        on_host=always,
        cost=partial(cost, series),
        effort=partial(effort, series),
        finds_negative_density=True,
    )


HYPER_FE = _method("hyper_fe", series=False)
HYPO_FE = _method("hypo_fe", series=True)
