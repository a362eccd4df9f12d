"""Walker's alias method, on the counts themselves or on a few groups of their binary digits.

Most laws fit one table, and take one uniform. A wider law draws its highest digits together with
the phase that the chain is in after so many steps, and the next digits given that phase.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from phjax._arrays import stored
from phjax._errors import Unsupported
from phjax._xla import PASS, UNCACHED_PASS
from phjax.methods._counts import delayed, limits
from phjax.methods._method import Cost, LawMethod, always
from phjax.models._discrete_form import DiscreteLaw
from phjax.models._distribution import Distribution
from phjax.variates._aliases import Aliases, aliases, draw_alias
from phjax.variates._batches import Batch, in_passes

# A table has at most 2 to this power entries, of 8 bytes.
_TABLE_BITS = 20


class DigitGroups(NamedTuple):
    """The highest first. An outcome is the digits, then the bits of a row of the next table."""

    tables: tuple[Aliases, ...]


def _widths(digits: int, phase_bits: int) -> list[int]:
    """How many digits each table draws: as few tables as will do, and those as small as can be."""
    if digits <= _TABLE_BITS:
        return [max(digits, 1)]
    if 2 * phase_bits >= _TABLE_BITS:
        raise Unsupported(
            "method 'alias' cannot hold so long a law of so many phases; leave it out"
        )
    tables = -(-(digits - 2 * phase_bits) // (_TABLE_BITS - 2 * phase_bits))
    # The first table has one row and the last one draws no phase, which leaves them more room.
    shared = digits - 2 * phase_bits
    widths = [(shared + table) // tables for table in range(tables)]
    return [widths[0] + phase_bits, *widths[1:-1], widths[-1] + phase_bits]


def setup(law: DiscreteLaw, dtype: np.dtype) -> DigitGroups:
    start, powers, digits = delayed(law, dtype)
    matrices, padding = np.asarray(powers.in_phases()), 2 ** law.size.bit_length() - len(start)
    widths = _widths(int(digits), law.size.bit_length())
    tables, rows, level = [], np.asarray(start)[None], sum(widths)
    for width in widths:
        level -= width
        if level:
            weights = _multiples(rows, matrices[level:][:width]) * powers.absorbed[level]
            weights = np.pad(weights, [(0, 0), (0, 0), (0, padding)])
        else:
            # From both sides, so that no vector of phases is held for every count.
            ends = _multiples(np.asarray(powers.absorbed[:1]), matrices[: width // 2].mT)
            weights = _multiples(rows, matrices[width // 2 : width]) @ ends[0].T
        tables.append(aliases(weights.reshape(len(rows), -1)))
        rows = np.eye(len(start) + padding, len(start))
    return DigitGroups(tuple(tables))


def _multiples(rows: np.ndarray, squares: np.ndarray) -> np.ndarray:
    """Each row times M**0, M**1, M**2, ..., from M, M**2, M**4, ...: (rows, multiples, phases)."""
    found = rows[:, None]
    for square in squares:
        found = np.concatenate([found, found @ square], 1)
    return found


def kernel(plan: DigitGroups, batch: Batch) -> jax.Array:
    size = PASS if all(table.in_cache() for table in plan.tables) else UNCACHED_PASS
    return in_passes(batch, partial(_look_up, plan.tables), size)


def _look_up(tables: tuple[Aliases, ...], batch: Batch) -> jax.Array:
    stream, count, phase = batch.lanes(), jnp.zeros((), batch.dtype), jnp.int32(0)
    for slot, table in enumerate(tables):
        outcome = draw_alias(table, stream.bits(slot), phase)
        phases, outcomes = 1, table.high.shape[1]
        if slot + 1 < len(tables):
            outcome, phases = stored(outcome), len(tables[slot + 1].high)
        count = count * (outcomes // phases) + (outcome >> phases.bit_length() - 1)
        phase = outcome & phases - 1
    return count


def cost(law: DiscreteLaw) -> Cost:
    draws = len(_widths(int(delayed(law, np.dtype(np.int64))[2]), law.size.bit_length()))
    return Cost(steps=0, uniforms=draws, logs=0, worst_uniforms=draws, worst_logs=0)


def _concrete(model: Distribution) -> Distribution:
    return model


ALIAS = LawMethod(
    "alias",
    "a discrete phase-type law",
    (),
    setup,
    kernel,
    _concrete,
    limits=limits,
    on_host=always,
    cost=cost,
)
