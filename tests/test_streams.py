import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from phjax._streams import Words, index_words, open_stream, threefry
from tests.bits import integers, uniforms, words
from tests.goodness import FALSE_ALARM


# The known answers that come with Random123.
@pytest.mark.parametrize(
    ("key", "counter", "answer"),
    [
        (0, 0, 0x6B200159_99BA4EFE),
        (2**64 - 1, 2**64 - 1, 0x1CB996FC_BB002BE7),
        (0x13198A2E_03707344, 0x243F6A88_85A308D3, 0xC4923A9C_483DF7A0),
    ],
)
def test_threefry_gives_the_published_answers(key, counter, answer):
    assert integers(threefry(words([key]), words([counter]))) == [answer]


def test_threefry_gives_the_bits_of_jax(x64):
    key = jax.random.key(2026)
    ours = threefry(Words(*jax.random.key_data(key)), words(range(100)))
    assert integers(ours) == jax.random.bits(key, (100,), np.uint64).tolist()


def test_word_arithmetic_carries():
    a, b = [2**32 - 1, 2**63, 5, 2**64 - 1], [1, 2**32 + 7, 5, 2]
    pairs = list(zip(a, b, strict=True))
    assert integers(words(a).plus(words(b))) == [(x + y) % 2**64 for x, y in pairs]
    assert integers(words(b).minus(words(a))) == [(y - x) % 2**64 for x, y in pairs]
    assert words(b).at_least(words(a)).tolist() == [y >= x for x, y in pairs]


def test_slots_attempts_indices_and_keys_never_share_bits():
    seen = []
    for key in [jax.random.key(0), jax.random.key(1), *jax.random.split(jax.random.key(0))]:
        lanes = open_stream(key, index_words(2**32 - 10)).lanes(20)
        for attempt in range(4):
            seen += integers(lanes.attempt(attempt).bits(jnp.arange(6)[:, None]))
    assert len(set(seen)) == len(seen) == 4 * 20 * 4 * 6


def test_neighbouring_slots_and_samples_are_independent():
    u = uniforms(jax.random.key(3), 200_000, [0, 1])
    for first, second in [(u[:, 0], u[:, 1]), (u[1:, 0], u[:-1, 1]), (u[::2, 0], u[1::2, 0])]:
        cells = np.histogram2d(first, second, 20, [[0, 1], [0, 1]])[0]
        assert stats.chisquare(cells.ravel()).pvalue > FALSE_ALARM


def test_every_word_of_a_long_key_matters():
    keys = [jax.random.wrap_key_data(row, impl="rbg") for row in np.eye(5, 4, dtype=np.uint32)]
    assert len({uniforms(key, 1, [0]).item() for key in keys}) == 5
