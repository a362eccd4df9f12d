"""What the methods for discrete laws share. Both draw the digits of a count, highest first.

A count is never a float, so its last digit is as right as its first.
"""

from collections.abc import Iterator

import numpy as np

from phjax._arrays import Array, Vector, matmul, namespace
from phjax.linalg._powers import Mass, squarings
from phjax.models._discrete_form import DiscreteLaw
from phjax.models._matrix import DEEPEST_TAIL
from phjax.models._rules import Rule

# Of the tables of all digits together, which take up to 40 bytes an entry.
_MOST_ENTRIES = 2**25


def digits_held(dtype: np.dtype) -> int:
    return np.iinfo(dtype).bits - 1


def digits_bound(law: DiscreteLaw) -> Array:
    """Enough binary digits for every sample."""
    return law.levels_for(DEEPEST_TAIL)


def _levels(law: DiscreteLaw, dtype: np.dtype) -> int:
    return int(digits_bound(law)) if namespace(law) is np else digits_held(dtype)


def limits(law: DiscreteLaw, dtype: np.dtype) -> Iterator[Rule]:
    digits = digits_bound(law)
    mend = "Use int64, which takes jax_enable_x64 under jit and for a batch"
    if dtype == np.int64:
        mend = "PhaseType(alpha, P - I) is its continuous counterpart"
    message = f"a count of this law may need {{value}} binary digits, too many for {dtype}. {mend}"
    yield Rule(digits <= digits_held(dtype), digits, message)
    entries = _levels(law, dtype) * float(law.size) ** 2
    yield Rule(
        entries <= _MOST_ENTRIES,
        entries,
        f"drawing from {law.size} phases takes tables of {{value}} entries, and the limit is "
        f"{_MOST_ENTRIES}; use fewer phases, or draw the parts of the law and combine the samples",
    )


def delayed(law: DiscreteLaw, dtype: np.dtype) -> tuple[Vector, Mass, Array]:
    """The start and the squarings of a chain that takes N + 1 steps, and the digits that N needs.

    It ends in one more phase, in which the atom starts. So N is below 2**k just where this chain
    is absorbed within 2**k steps.
    """
    xp = namespace(law)
    levels = _levels(law, dtype)
    start = xp.append(law.alpha, law.atom)
    moves = xp.pad(xp.column_stack([law.P, law.exits]), [(0, 1), (0, 0)])
    powers = squarings(moves, (xp.arange(law.size + 1) == law.size).astype(start.dtype), levels)
    return start, powers, (matmul(powers.left(), start) >= DEEPEST_TAIL).sum(dtype=np.int32)
