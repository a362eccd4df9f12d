"""Counter-based random bits: 64 bits for every (key, slot, sample index).

Threefry-2x32 is written out in `jnp` operations because it then fuses with the arithmetic that
follows. Indices are pairs of 32-bit words, so they reach 2**63 with x64 off.
"""

import operator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from phjax._arrays import Array
from phjax._errors import Refusal
from phjax._xla import FEW_LANES, computed_together, opaque

LAST_START = 2**63

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_KEY_PARITY = np.uint32(0x1BD11BDA)
# No index and no `jax.random.split` reaches this counter, so the derived key is ours alone.
_DERIVE = np.uint32(0xF0F1F2F3)
# An odd stride spreads neighbouring slots over the key space and never repeats one.
_STRIDE = np.uint32(0x9E3779B9)


class Words(NamedTuple):
    """Unsigned 64-bit integers, as two uint32 arrays."""

    high: Any
    low: Any

    def plus(self, other: "Words") -> "Words":
        low = self.low + other.low
        return Words(self.high + other.high + (low < self.low).astype(np.uint32), low)

    def minus(self, other: "Words") -> "Words":
        borrow = (self.low < other.low).astype(np.uint32)
        return Words(self.high - other.high - borrow, self.low - other.low)

    def at_least(self, other: "Words") -> jax.Array:
        return (self.high > other.high) | ((self.high == other.high) & (self.low >= other.low))

    def complement_if(self, condition: jax.Array) -> "Words":
        return Words(*(jnp.where(condition, ~word, word) for word in self))

    def stored(self) -> "Words":
        """The same, made in a pass of their own: for bits that lead to a gather or several uses."""
        return self if self.high.size < FEW_LANES else Words(*computed_together(*self))

    def joined(self) -> "Joined":
        return Joined((self.high.astype(np.uint64) << 32) | self.low.astype(np.uint64))

    def to_float(self, dtype: Any) -> jax.Array:
        return self.high.astype(dtype) * 2.0**32 + self.low.astype(dtype)


class Joined(NamedTuple):
    """`Words` as one uint64 array, which needs x64 and is quicker beside float64."""

    whole: Any

    def minus(self, other: "Joined") -> "Joined":
        return Joined(self.whole - other.whole)

    def at_least(self, other: "Joined") -> jax.Array:
        return self.whole >= other.whole

    def complement_if(self, condition: jax.Array) -> "Joined":
        return Joined(jnp.where(condition, ~self.whole, self.whole))

    def to_float(self, dtype: Any) -> jax.Array:
        return self.whole.astype(dtype)


def threefry(key: Words, counter: Words) -> Words:
    """Threefry-2x32 with 20 rounds (Salmon et al., Parallel Random Numbers: As Easy as 1, 2, 3)."""
    schedule = (key.high, key.low, key.high ^ key.low ^ _KEY_PARITY)
    x, y = counter.high + schedule[0], counter.low + schedule[1]
    for group in range(5):
        for bits in _ROTATIONS[group % 2]:
            x = x + y
            y = ((y << np.uint32(bits)) | (y >> np.uint32(32 - bits))) ^ x
        x = x + schedule[(group + 1) % 3]
        y = y + (schedule[(group + 2) % 3] + np.uint32(group + 1))
    return Words(x, y)


class Stream(NamedTuple):
    """The random bits of one sample, or of one sample a lane.

    A kernel gives each of its draws a slot of its own. Work that repeats as a whole, such as a
    try of a rejection method, moves to another `attempt` and may use the same slots again.
    """

    key: Words
    index: Words  # type: ignore[assignment]

    def bits(self, slot: Any) -> Words:
        low = self.key.low + _word(slot) * _STRIDE
        return threefry(Words(self.key.high, low), self.index)

    def attempt(self, number: Any) -> "Stream":
        return Stream(Words(self.key.high + _word(number) * _STRIDE, self.key.low), self.index)

    def advance(self, offset: Any) -> "Stream":
        """The samples `offset` (below 2**32) further on."""
        return Stream(self.key, self.index.plus(Words(np.uint32(0), _word(offset))))

    def lanes(self, count: int) -> "Stream":
        """This sample and the next ones, one a lane."""
        return self.advance(lax.iota(np.uint32, count))


def open_stream(key: Array, start: Array) -> Stream:
    """The stream of a `jax.random` key, from the index that `index_words` made."""
    words = jax.random.key_data(key)
    if words.ndim != 1:
        raise Refusal(
            f"key holds a batch of keys of shape {words.shape[:-1]}; pass one, or use jax.vmap"
        )
    words = jnp.pad(words, (0, words.size % 2))
    derived = Words(_DERIVE, _DERIVE)
    for pair in range(0, words.size, 2):
        derived = threefry(Words(words[pair], words[pair + 1]), derived)
    # Without the barrier XLA would derive the key again in every lane.
    high, low = opaque(jnp.stack(derived))
    return Stream(Words(high, low), Words(start[0], start[1]))


def check_key(key: Any) -> None:
    dtype = getattr(key, "dtype", None)
    if dtype is None or not (
        jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key) or dtype == "uint32"
    ):
        raise Refusal(
            f"key must come from jax.random.key(seed) and be the first argument; got {key!r}"
        )


def index_words(start: Any) -> Any:
    """An index as uint32[2]. The sign of a traced one is for the caller to check."""
    if isinstance(start, jax.core.Tracer):
        index = jnp.asarray(start)
        if index.ndim or not jnp.issubdtype(index.dtype, jnp.integer):
            raise Refusal(f"start must be one integer; got {index.dtype}{list(index.shape)}")
        high = index >> 32 if index.dtype.itemsize == 8 else jnp.zeros_like(index)
        return jnp.stack([high, index]).astype(np.uint32)
    try:
        number = operator.index(start)
    except TypeError:
        raise Refusal(f"start must be an integer; got {start!r}") from None
    if not 0 <= number <= LAST_START:
        raise Refusal(f"start must lie between 0 and 2**63; got {number}")
    return np.array(divmod(number, 2**32), np.uint32)


def _word(number: Any) -> jax.Array:
    return jnp.asarray(number).astype(np.uint32)
