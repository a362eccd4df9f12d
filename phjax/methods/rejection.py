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

from phjax.arrays import compiled
from phjax.linalg.evaluate import checked_density
from phjax.linalg.ladder import Chain, Ladder, ladder_down_to, ladder_of_height, step_of
from phjax.methods.blocks import Blocks, blocks_effort, pass_blocks, setup_blocks
from phjax.methods.method import STEP_EFFORT, Cost, Method, converted, ladder_effort
from phjax.models import Distribution, on_host
from phjax.models.matrix import DEEPEST_TAIL, MatrixDistribution
from phjax.models.rules import Rule
from phjax.streams import Stream
from phjax.transform.feedback_erlang import BlockForm, block_form
from phjax.variates.batches import Batch, in_chunks, with_refill
from phjax.variates.continuous import exponential
from phjax.variates.discrete import Choices, choices, choose
from phjax.xla import computed_once

LEAST_ACCEPTANCE = 1e-4
# At the least acceptance, this many tries all fail with probability 1e-45.
_MOST_TRIES = 2**20


class Form(NamedTuple):
    law: MatrixDistribution
    blocks: BlockForm

    def weights(self) -> np.ndarray:
        """The positive part of the initial vector, and then the atom."""
        return np.append(np.maximum(self.blocks.alpha, 0), self.law._atom())


class Plan(NamedTuple):
    starts: Choices
    blocks: Blocks
    ladders: tuple[Ladder, Ladder] | None  # f and f+; None where every proposal is accepted


def take(name: str, series: bool, model: Distribution) -> Form:
    def convert(model: Any) -> Form:
        return Form(on_host(model), block_form(model, series))

    return converted(name, "a law with a Feedback-Erlang form", model, convert)


def setup(form: Form, dtype: np.dtype) -> Plan:
    _, orders, rates, feedback, ends = form.blocks
    blocks = setup_blocks(orders, rates, feedback, 1 - feedback, ends, dtype)
    starts = compiled()(choices)(form.weights())
    if form.blocks.is_markovian():
        return Plan(starts, blocks, None)
    positive = Chain(
        form.weights()[:-1], np.zeros(()), form.blocks.generator(), form.blocks.exits()
    )
    proposal = ladder_down_to(positive, DEEPEST_TAIL)
    chain = form.law._chain()
    height = proposal.height + int(np.log2(proposal.step / step_of(chain.A)))
    law = ladder_of_height(chain, max(height, 1))
    return Plan(starts, blocks, (law.trimmed(dtype), proposal.trimmed(dtype)))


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


def cost(form: Form) -> Cost:
    """Totals over all tries. A try starts by the positive part, so the sums are weighted by it."""
    blocks, weights = form.blocks, form.weights()[:-1]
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


def effort(form: Form) -> float:
    proposal = blocks_effort(form.blocks.orders, form.blocks.feedback)
    if form.blocks.is_markovian():
        return proposal
    densities = ladder_effort(form.law.size) + ladder_effort(len(form.blocks.alpha))
    return (proposal + densities) / form.blocks.acceptance()


def limits(name: str, form: Form, dtype: np.dtype) -> Iterator[Rule]:
    if form.blocks.is_markovian():
        return
    acceptance = form.blocks.acceptance()
    other = "; use the other Feedback-Erlang method, 'inversion' or phjax.prepare(model)"
    message = f"method {name!r} would accept {{value}} of its proposals, below {LEAST_ACCEPTANCE:g}"
    yield Rule(acceptance >= LEAST_ACCEPTANCE, acceptance, message + other)
    yield from form.law._precision_rules(dtype)


def _method(name: str, series: bool) -> Method:
    return Method(
        name,
        partial(take, name, series),
        setup,
        kernel,
        cost,
        effort=effort,
        on_host=True,
        work=lambda form: (effort(form) / STEP_EFFORT,) * 2,
        limits=partial(limits, name),
        finds_negative_density=True,
    )


HYPER_FE = _method("hyper_fe", series=False)
HYPO_FE = _method("hypo_fe", series=True)
