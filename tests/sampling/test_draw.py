import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import phjax
from tests.cases import build

KEY = jax.random.key(7)
MODEL = build("cyclic3")
MIXTURE = phjax.HyperExponential([0.9, 0.1], [10, 0.1])


class TestVariants(chex.TestCase):
    @chex.variants(with_jit=True, without_jit=True, with_device=True, without_device=True)
    def test_jit_and_pieces_give_the_same_samples(self):
        for method in (None, "play"):
            whole = phjax.sample(KEY, MODEL, 100, method=method)

            @self.variant
            def piece(key, model, start, method=method):
                return phjax.sample(key, model, 50, method=method, start=start)

            pieces = [piece(KEY, MODEL, jnp.int32(start)) for start in (0, 50)]
            chex.assert_trees_all_close(jnp.concatenate(pieces), whole, rtol=1e-5)

    @chex.variants(with_jit=True, without_jit=True)
    def test_a_sampler_is_a_pytree(self):
        sampler = phjax.prepare(MODEL)
        drawn = self.variant(lambda sampler, key: sampler.sample(key, 50))(sampler, KEY)
        chex.assert_trees_all_close(drawn, sampler.sample(KEY, 50), rtol=1e-6)


@pytest.mark.thorough
@pytest.mark.parametrize("method", [None, "play", "count"])
def test_vmap_over_keys_and_parameters(method):
    keys, models = jax.random.split(KEY), [MODEL, build("stiff")]
    stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *models)

    def draw(key, model):
        return phjax.sample(key, model, 100, method=method)

    expected = [draw(*pair) for pair in zip(keys, models, strict=True)]
    np.testing.assert_allclose(jax.vmap(draw)(keys, stacked), expected, rtol=1e-5)
    np.testing.assert_allclose(jax.vmap(draw, (0, None))(keys, MODEL)[0], expected[0], rtol=1e-5)


@pytest.mark.thorough
def test_a_concrete_model_can_be_prepared_inside_jit():
    for method in ("table", "hyper_fe", "monocyclic"):
        model = build("cyclic3")
        inside = jax.jit(lambda key, m=model, by=method: phjax.prepare(m, by).sample(key, 8))(KEY)
        np.testing.assert_allclose(inside, phjax.sample(KEY, model, 8, method=method), rtol=1e-6)


def test_keys_of_every_kind():
    legacy = phjax.sample(jax.random.PRNGKey(7), MIXTURE, 4)
    np.testing.assert_array_equal(legacy, phjax.sample(KEY, MIXTURE, 4))
    for impl in ("rbg", "unsafe_rbg"):
        assert len(set(phjax.sample(jax.random.key(7, impl=impl), MIXTURE, 4).tolist())) == 4


def test_start_and_repeated_calls_compile_nothing(caplog):
    phjax.sample(KEY, MODEL, 100)
    with jax.log_compiles():
        phjax.sample(KEY, MODEL, 100, start=2**63)
        phjax.sample(KEY, build("stiff"), 100, start=np.int64(5))
    assert not [record for record in caplog.records if "Compiling" in record.getMessage()]
    assert phjax.prepare(MODEL) is phjax.prepare(MODEL)


@pytest.mark.thorough
def test_shapes_and_dtypes(x64):
    for shape, expected in [((), ()), (0, (0,)), ([2, 0], (2, 0)), (np.array([2, 1]), (2, 1))]:
        assert phjax.sample(KEY, MIXTURE, shape).shape == expected
    for method in (None, "table", "play"):
        single = phjax.sample(KEY, MODEL, 8, method=method, dtype=np.float32)
        assert single.dtype == np.float32
        np.testing.assert_allclose(single, phjax.sample(KEY, MODEL, 8, method=method), rtol=1e-5)


def test_a_traced_start_of_64_bits_and_a_negative_one(x64):
    draw = jax.jit(lambda start: phjax.sample(KEY, MIXTURE, 4, start=start))
    np.testing.assert_allclose(draw(2**40), phjax.sample(KEY, MIXTURE, 4, start=2**40))
    assert np.isnan(draw(-1)).all()


def test_chunks_join_and_resume():
    whole = phjax.sample(KEY, MIXTURE, 10)
    np.testing.assert_allclose(np.concatenate(list(phjax.chunks(KEY, MIXTURE, 10, size=4))), whole)
    np.testing.assert_allclose(next(phjax.chunks(KEY, MIXTURE, size=4, start=6)), whole[6:])


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: phjax.sample(KEY, MODEL, method="plya"), "'plya' is unknown.*play, count"),
        (lambda: phjax.sample(KEY, MODEL, method="simple_count"), "takes a hyper-exponential"),
        (lambda: phjax.sample(KEY, MODEL, method="simple_play"), "acyclic form"),
        (lambda: phjax.sample(KEY, build("me3"), method="play"), "takes a phase-type law"),
        (lambda: phjax.sample(MODEL, KEY), "key must come from jax.random.key"),
        (lambda: phjax.sample(jax.random.split(KEY), MIXTURE), "batch of keys"),
        (lambda: phjax.sample(KEY, [[-1]]), "model must be a distribution"),
        (lambda: phjax.sample(KEY, MODEL, -1), "shape must be at least 0"),
        (lambda: phjax.sample(KEY, MODEL, 1e3), "shape must be a concrete integer"),
        (lambda: phjax.sample(KEY, MODEL, 2**31), "use phjax.chunks"),
        (lambda: phjax.sample(KEY, MODEL, start=-1), "start must lie between"),
        (lambda: phjax.sample(KEY, MODEL, start=2**63 + 1), "start must lie between"),
        (lambda: phjax.sample(KEY, MODEL, dtype=np.float64), "x64 mode is off"),
        (lambda: phjax.sample(KEY, MODEL, dtype=int), "float32 or float64"),
        (lambda: phjax.prepare(MODEL, "table", exact=True), "not exact"),
        (lambda: jax.jit(phjax.prepare)(MODEL), "needs concrete parameters"),
        (lambda: jax.jit(lambda m: phjax.sample(KEY, m, method="table"))(MODEL), "concrete"),
        (lambda: jax.jit(lambda m: phjax.sample(KEY, m, method="hypo_fe"))(MODEL), "traced"),
    ],
)
def test_bad_calls_are_named(call, cause):
    with pytest.raises(ValueError, match=cause):
        call()


def test_a_sampler_that_computes_in_float64_is_refused_without_x64():
    with jax.enable_x64(True):
        sampler = phjax.prepare(MODEL, "inversion", dtype=np.float32)
    with pytest.raises(ValueError, match="x64 mode is now off"):
        sampler.sample(KEY)


@pytest.mark.thorough
def test_a_few_draws_from_each_of_many_models_build_no_search_table():
    model = build("coalescent10")
    draw = jax.jit(lambda model: phjax.sample(KEY, model, 3))
    assert "4096" not in draw.lower(model).compile().as_text()
    np.testing.assert_allclose(draw(model), phjax.sample(KEY, model, 3), rtol=1e-5)


def test_a_traced_rate_beyond_float32_gives_nan():
    draw = jax.vmap(lambda rate: phjax.sample(KEY, phjax.HyperExponential([1], rate)))
    np.testing.assert_array_equal(np.isnan(draw(jnp.array([1e-37, 1, 1e37]))), [1, 0, 1])


def test_strict_promotion_rules_do_not_reach_into_the_library():
    def mean(model):
        return phjax.sample(KEY, model, 3).mean() + model.logpdf(1.0) + model.A.sum()

    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        for model in (build("cyclic3"), build("hyper_erlang")):
            assert type(jax.eval_shape(jax.grad(mean), model)) is type(model)
        paths = jax.eval_shape(lambda process: phjax.arrivals(KEY, process, 5), build("mmpp2"))
    assert paths.intervals.shape == (5,)


def test_chunks_past_the_end_of_a_stream_are_refused_before_the_first():
    with pytest.raises(ValueError, match=r"ends at index 2\*\*63"):
        phjax.chunks(KEY, build("hyperexp2"), 10, size=4, start=2**63 - 2)
