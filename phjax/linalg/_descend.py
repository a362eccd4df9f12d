"""The adjoint of a ladder: the weights of the results flow back along each point's rungs.

A rung's gradient is the sum, over the points that took it, of the state before it times the weight
after it. The squarings then hand those down to the first rung, by the rule for a product.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from phjax._arrays import Array, matmul, repeat, set_slice, stop_gradient
from phjax._xla import by_platform, size_for
from phjax.linalg._adjoint import Arrays
from phjax.linalg._evaluate import (
    SHARED_RUNGS,
    cleaned,
    first_state,
    height_for,
    is_taken,
    landed,
    landing_steps,
    powers_of,
    rescaling,
    steps_to,
    take_rung,
)
from phjax.linalg._floats import power_of_two
from phjax.linalg._ladder import (
    MOST_RUNGS,
    Chain,
    Ladder,
    Rung,
    foot,
    grown,
    squared_adjoint,
    times,
)


class Climb(NamedTuple):
    """Points that take their rungs from `low` up to `high`, and their state before each."""

    whole: Array
    low: Any
    high: Any
    record: Array

    def run(self, ladder: Ladder, state: Array) -> tuple[Array, "Climb"]:
        """The state at the end, and the climb with its record filled."""

        def step(i: Any, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            state, record = carry
            after = take_rung(ladder, self.whole, self.high - 1 - i, state)
            return after, set_slice(record, i, state)

        state, record = repeat(self.high - self.low, step, (state, self.record))
        return state, self._replace(record=record)

    def adjoint(
        self, ladder: Ladder, of_vectors: Array, of_cdf: Array, of_rungs: Rung
    ) -> tuple[Array, Rung]:
        """The weight of the first vectors, and `of_rungs` with the gradient of this climb added."""

        def step(i: Any, carry: tuple[Array, Rung]) -> tuple[Array, Rung]:
            (after, of_rungs), level = carry, self.low + i
            state = lax.dynamic_index_in_dim(self.record, self.high - 1 - level, 0, False)
            vectors, rung, taken = state[:-2], ladder.rung(level), is_taken(self.whole, level)
            scales = power_of_two(-rescaling(vectors, rung)), power_of_two(state[-2])
            both = jnp.concatenate([after * scales[0], (of_cdf * scales[1])[None]])
            both = jnp.where(taken, both, 0)
            gained = matmul(vectors, both.T)
            before = times(both, jnp.concatenate([rung.matrix.T, rung.absorbed[None]]))
            return jnp.where(taken, before, after), of_rungs._replace(
                matrix=_added(of_rungs.matrix, level, gained[:, :-1]),
                absorbed=_added(of_rungs.absorbed, level, gained[:, -1]),
            )

        return repeat(self.high - self.low, step, (of_vectors, of_rungs))


def empty_record(ladder: Ladder, rungs: int, points: int) -> Array:
    return jnp.zeros((rungs, len(ladder.alpha) + 2, points), ladder.series.dtype)


def ladder_with_adjoint(chain: Chain, x: Array) -> tuple[Ladder, Callable[[Array, Rung], Chain]]:
    """A ladder that reaches x, and what takes the gradient in its series and rungs to the chain."""

    def base(chain: Chain) -> tuple[tuple[Array, Rung], Ladder]:
        ladder = foot(chain, 1)
        return (ladder.series, ladder.rung(0)), ladder

    _, of_base, low = jax.vjp(base, chain, has_aux=True)
    ladder = grown(chain, low, height_for(chain, x))

    def adjoint(of_series: Array, of_rungs: Rung) -> Chain:
        own = ladder._replace(rungs=of_rungs)

        def down(i: Any, later: Rung) -> Rung:
            level = ladder.height - 2 - i
            handed = squared_adjoint(chain.alpha, ladder.rung(level), later)
            return jax.tree.map(jnp.add, handed, own.rung(level))

        return of_base((of_series, repeat(ladder.height - 1, down, own.rung(ladder.height - 1))))[0]

    return ladder, adjoint


def values_adjoint(
    chain: Chain, x: Array, weights: Arrays, align: Callable[..., Arrays]
) -> tuple[Chain, Array]:
    """For flat x. `align(sf, log_scale, *weights)` weighs the pdf, cdf and sf at the scale here."""
    ladder, to_chain = ladder_with_adjoint(chain, x)
    size, shared = len(chain.alpha), len(x) >= 2**SHARED_RUNGS
    of_rungs = jax.tree.map(jnp.zeros_like, ladder.rungs)
    if shared:
        level, whole = landing_steps(ladder)
        top = Climb(whole, level, ladder.height, empty_record(ladder, SHARED_RUNGS, len(whole)))
        states, top = top.run(ladder, first_state(ladder, whole))
    else:
        level, states = ladder.height, first_state(ladder, x[:1])

    def one_chunk(carry: Any, chunk: Arrays) -> tuple[Any, Array]:
        (of_states, of_series, of_rungs, record), (x, *given) = carry, chunk
        steps, stretch = steps_to(ladder, x)
        whole = jnp.floor(stop_gradient(steps))
        landing = (whole * power_of_two(-level.astype(x.dtype))).astype(np.int32)
        state, climb = Climb(whole, 0, level, record).run(ladder, landed(states, landing))
        of_vectors, of_cdf, more, of_x = _within_step(
            ladder, state, steps - whole, stretch, lambda *scale: align(*scale, *given)
        )
        of_vectors, of_rungs = climb.adjoint(ladder, of_vectors, of_cdf, of_rungs)
        of_states = of_states.at[landing].add(jnp.vstack([of_vectors, of_cdf]).T, mode="clip")
        return (of_states, of_series + more, of_rungs, climb.record), of_x

    def in_chunks_of(lanes: int) -> Any:
        # The points that fill the last chunk are at zero and have no weight.
        rows = [jnp.pad(a, (0, -len(x) % lanes)).reshape(-1, lanes) for a in (x, *weights)]
        of_states = jnp.zeros((states.shape[1], size + 1), x.dtype)
        record = empty_record(ladder, MOST_RUNGS, lanes)
        empty = of_states, jnp.zeros_like(ladder.series), of_rungs, record
        found, of_x = lax.scan(one_chunk, empty, rows)
        return *found[:-1], of_x.ravel()[: len(x)]

    lanes = size_for(max(2**13 // size, 1) + 63 & -64, 8 * size)
    of_states, of_series, of_rungs, of_x = by_platform(in_chunks_of, lanes, len(x))
    of_vectors, of_cdf = of_states.T[:-1], of_states.T[-1]
    if shared:
        of_vectors, of_rungs = top.adjoint(ladder, of_vectors, of_cdf, of_rungs)
    of_chain = to_chain(of_series, of_rungs)
    return of_chain._replace(alpha=of_vectors.sum(1), atom=of_cdf.sum()), of_x


def _within_step(
    ladder: Ladder, state: Array, fraction: Array, stretch: Array, weigh: Callable[..., Arrays]
) -> tuple[Array, Array, Array, Array]:
    """The weights of the vectors and the cdf in `state`, and the gradients in the series and x."""
    vectors, exponent, count = state[:-2], state[-2], ladder.series.shape[1]
    powers, orders = powers_of(fraction, count), jnp.arange(1, count + 1, dtype=state.dtype)
    slopes = jnp.pad(ladder.series[:, 1:] * orders[:-1], ((0, 0), (0, 1)))
    density, gained, slope = (
        _summed(vectors * matmul(series, powers))
        for series in (ladder.series, ladder.integrated_series(), slopes)
    )
    left = cleaned(_summed(vectors) - fraction * gained)
    of_pdf, of_cdf, of_sf = weigh(left, exponent * float(np.log(2)) * stretch)
    of_density, of_gained = of_pdf / ladder.step, of_cdf * power_of_two(exponent) - of_sf
    of_terms = powers * (of_density + of_gained * fraction * (1 / orders)[:, None])
    of_x = (of_density * slope + of_gained * density) / ladder.step
    return matmul(ladder.series, of_terms) + of_sf, of_cdf, matmul(vectors, of_terms.T), of_x


def _summed(rows: Array) -> Array:
    return times(rows, jnp.ones(len(rows), rows.dtype))


def _added(stack: Array, level: Any, part: Array) -> Array:
    return set_slice(stack, level, lax.dynamic_index_in_dim(stack, level, 0, False) + part)
