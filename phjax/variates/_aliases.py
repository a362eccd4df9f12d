"""Walker's alias method in exact integers: one look-up a draw, for tables built on the host."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from phjax._arrays import Array, gather, stored
from phjax._streams import Words

# Weights keep this many bits, so that another machine's rounding seldom breaks a tie differently.
_KEPT_BITS = 40


class Aliases(NamedTuple):
    """One law in each row, with 2**k outcomes. An entry is k bits of alias, then a threshold."""

    high: Array
    low: Array

    def in_cache(self) -> bool:
        """Whether the table is small enough to stay in the cache of one core."""
        return self.high.size <= 2**17


def aliases(weights: np.ndarray) -> Aliases:
    """From non-negative weights of shape (rows, 2**k). A row of zeros draws outcome 0."""
    totals = weights.sum(-1, keepdims=True)
    fractions, exponents = np.frexp(weights / np.where(totals > 0, totals, 1))
    shares = np.ldexp(np.rint(np.ldexp(fractions, _KEPT_BITS)), exponents + 62 - _KEPT_BITS)
    entries = np.array([_row(row) for row in np.rint(shares).astype(np.int64)])
    return Aliases((entries >> 32).astype(np.uint32), entries.astype(np.uint32))


def _row(shares: np.ndarray) -> np.ndarray:
    """For shares of 2**62. Vose's pairing, in order, which makes it two cumulative sums."""
    shares[shares.argmax()] += 2**62 - shares.sum()
    bucket = 2**62 // len(shares)
    poor, rich = np.flatnonzero(shares < bucket), np.flatnonzero(shares > bucket)
    lacking = np.append(0, np.cumsum(bucket - shares[poor]))
    spare = np.cumsum(shares[rich] - bucket)
    alias = np.arange(len(shares))
    alias[poor] = rich[np.searchsorted(spare, lacking[:-1], "right")]
    # A rich outcome gives whole gifts, and the next one makes up what it gave too much.
    alias[rich[:-1]] = rich[1:]
    shares[rich] = bucket - (lacking[np.searchsorted(lacking, spare)] - spare)
    alias = np.where(shares == bucket, np.arange(len(shares)), alias)
    return (alias * bucket + shares % bucket).astype(np.uint64) << 2


def draw_alias(table: Aliases, bits: Words, row: jax.Array) -> jax.Array:
    """The leading bits name a bucket, and the others choose between it and its alias."""
    outcomes = table.high.shape[1]
    shift = np.uint32(33 - outcomes.bit_length())
    bits, rest = bits.stored(), np.uint32(2 ** shift.item() - 1)
    # The mask spares each gather a check of its bounds.
    at = (row * outcomes + (bits.high >> shift).astype(np.int32)) & (table.high.size - 1)
    high = gather(table.high.ravel(), at)
    if not table.in_cache():
        # The low word only breaks ties, so the other lanes are spared its cache miss.
        high = stored(high)
        at = jnp.where((high ^ bits.high) & rest == 0, at, 0)
    threshold = Words(high & rest, gather(table.low.ravel(), at))
    to_alias = Words(bits.high & rest, bits.low).at_least(threshold)
    return (jnp.where(to_alias, high, bits.high) >> shift).astype(np.int32)
