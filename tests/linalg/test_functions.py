import math

import jax
import mpmath as mp
import numpy as np
import pytest

from phjax.linalg._floats import accurate_sum
from phjax.linalg._gamma import gamma_values
from phjax.linalg._inverse import occupancy
from phjax.linalg._roots import increasing_root
from tests.batches import dense
from tests.exact import erlang_values


def test_a_sum_keeps_what_cancellation_leaves_under_jit_too():
    terms = np.array([1e8, 0.3, -1e8, 1e-3, 7.0], np.float32)
    assert jax.jit(accurate_sum)(terms) == pytest.approx(math.fsum(terms), rel=1e-7)


def test_every_entry_of_a_stiff_inverse_is_accurate():
    rng = np.random.default_rng(1)
    moves = 10.0 ** rng.uniform(-9, 9, (6, 6)) * (1 - np.eye(6))
    exits = np.array([0, 0, 1e-12, 0, 0, 0])
    with mp.workdps(80):
        exact = mp.diag([mp.fsum(row) + out for row, out in zip(moves, exits, strict=True)])
        exact = np.array(((exact - mp.matrix(moves.tolist())) ** -1).tolist(), float)
    np.testing.assert_allclose(occupancy(moves, exits), exact, rtol=1e-14)


@pytest.mark.thorough
def test_the_inverses_of_many_chains_and_their_gradients(dtype):
    """So many lie along the last axis, in chunks of which the last overlaps."""
    A = dense((2100,), 9, decades=6)[1]
    exact, given = np.linalg.inv(-A), (A.astype(dtype), -A.sum(-1).astype(dtype))
    rtol = 1e-5 if dtype == np.float32 else 1e-9
    np.testing.assert_allclose(jax.jit(jax.vmap(occupancy))(*given), exact, rtol)
    slopes = jax.jit(jax.vmap(jax.grad(lambda *chain: occupancy(*chain).sum())))(*given)
    np.testing.assert_allclose(slopes, exact.sum(1)[:, :, None] * exact.sum(2)[:, None], rtol)


def test_gamma_tails_at_small_and_large_shapes(dtype):
    pairs = [(k, y) for k in (1, 2, 5, 17) for y in (1e-6, 0.9, k - 0.01, k, 3 * k, 900)]
    pairs += [(k, k + z * k**0.5) for k in (1000, 100_000) for z in (-20, -3, -0.1, 0, 1, 9)]
    shape, y = np.array(pairs, dtype).T
    exact = [erlang_values([1], [int(k)], [1], at) for k, at in zip(shape, y, strict=True)]
    log_pdf, log_cdf, sf = jax.jit(gamma_values)(shape, y)
    ours = log_pdf, log_cdf, sf.log()
    tolerance = 1e-5 if dtype == np.float32 else 1e-11
    logs = [[float(mp.log(value)) for value in values] for values in exact]
    np.testing.assert_allclose(np.transpose(ours), logs, rtol=tolerance, atol=tolerance)


def test_gamma_tails_on_the_host_past_underflow():
    pairs = [
        (1, 1e-290),
        (1, 610),
        (2, 1e-140),
        (50, 1e-4),
        (500, 50),
        (500, 1800),
        (10**5, 88_000),
    ]
    shape, y = np.array(pairs).T
    with np.errstate(divide="ignore"):
        log_pdf, log_cdf, sf = gamma_values(shape, y)
    exact = [[float(mp.log(v)) for v in erlang_values([1], [k], [1], at)] for k, at in pairs]
    np.testing.assert_allclose(
        np.transpose([log_pdf, log_cdf, sf.log()]), exact, rtol=0, atol=1e-11
    )


def test_a_root_is_found_where_newton_alone_diverges():
    roots = np.array([1e-200, 0.5, 1e100])

    def residual(x):
        s = np.log(x) - np.log(roots)
        return np.arctan(s), 1 / (1 + s * s)

    with np.errstate(all="ignore"):
        found = increasing_root(residual, np.full(3, 1e-300), np.full(3, 1e300), np.ones(3))
    np.testing.assert_allclose(found, roots, rtol=1e-12)
