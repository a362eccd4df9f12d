"""Chosen random bits, and the uniforms that a stream's bits stand for."""

import jax
import jax.numpy as jnp
import numpy as np

from phjax._streams import Words, index_words, open_stream
from phjax.methods import METHODS
from phjax.variates._batches import Batch


def words(numbers):
    return Words(*jnp.asarray(np.array([divmod(int(n), 2**32) for n in numbers], np.uint32).T))


def integers(bits):
    return [int(high) * 2**32 + int(low) for high, low in zip(*map(np.ravel, bits), strict=True)]


def uniforms(key, count, slots):
    """The uniform in each of `slots` for the first `count` samples, as (count, slots)."""
    lanes = open_stream(key, index_words(0)).lanes(count)
    high, low = (np.asarray(word, float) for word in lanes.bits(np.array(slots)[:, None]))
    return ((high * 2**32 + low + 0.5) / 2**64).T


class FixedBits:
    """Stands in for a stream, and gives a kernel the bits that a test chose."""

    def __init__(self, words):
        self.words = words

    def advance(self, positions):
        return FixedBits(Words(*(word.take(positions, mode="clip") for word in self.words)))

    def bits(self, slot):
        return self.words


def from_bits(sampler, bits):
    return np.asarray(_from_words(sampler, words(bits)))


@jax.jit
def _from_words(sampler, bits):
    batch = Batch(FixedBits(bits), len(bits.low), sampler.dtype, True)
    return METHODS[sampler.method].kernel(sampler._plan, batch)
