"""Models, forms and the cache, and the conventions of the source."""

import ast
import gc
import weakref
from pathlib import Path

import jax
import numpy as np
import pytest

import phjax
from phjax import bounded
from phjax._cache import MOST_RESULTS, cached
from phjax._errors import Refusal
from phjax.models._lowering import host_form, model_of
from phjax.models._phase_type import DenseMarkovianLaw
from phjax.sampling import _choice
from tests.cases import build

SOURCE = Path(phjax.__file__).parent
MODELS = [
    build("cyclic3"),
    build("me3"),
    build("marked_map"),
    build("rap3"),
    phjax.HyperExponential([0.3, 0.5], [1, 4]),
    phjax.HyperErlang([0.3, 0.5], [2, 3], [1, 4]),
    phjax.Acyclic([0.5, 0.2, 0.1], [1, 2, 5]),
    phjax.Monocyclic([0.5, 0.1, 0.2, 0.1], [3, 1], [2, 4], [0.7, 0]),
    phjax.Coxian([0.1, 0.5, 0.0], [2, 1, 4]),
    phjax.GeneralizedCox([0.2, 0.1, 0.6], [[3], [], [1, 5]]),
    bounded.Uniform(1, 2, offset=3),
    bounded.Exponential(0, 10, 2, offset=-1),
    bounded.Normal(0, 10, 2, 3, offset=1),
    bounded.Gamma(0, 10, 7, offset=1),
    bounded.Weibull(0, 10, 7, offset=1),
    bounded.Tabulated([0.1, 0.5, 1], [0, 1, 4], offset=1),
]


@pytest.mark.parametrize("model", MODELS, ids=lambda model: type(model).__name__)
def test_a_form_leads_back_to_its_model(model):
    back = model_of(host_form(model))
    assert type(back) is type(model)
    if isinstance(model, phjax.Distribution):
        x = host_form(model).quantile(np.array([0.3, 0.6, 0.9]), np.array([0.7, 0.4, 0.1]))
        wanted, found = (host_form(law).log_values(x) for law in (model, back))
    else:
        wanted, found = model.matrices, back.matrices
    np.testing.assert_allclose(found, wanted, rtol=1e-10)


def test_the_way_back_keeps_an_exit_rate_that_a_row_sum_loses(dtype):
    A, exits = np.array([[-1.0, 1], [1, -1]]), np.array([0, 1e-20])
    form = DenseMarkovianLaw(np.zeros(()), np.array([1.0, 0]), A, exits)
    np.testing.assert_allclose(model_of(form).mean(), 2e20, rtol=1e-6)
    traced = jax.jit(lambda form: model_of(form).mean())(form)
    np.testing.assert_allclose(traced, 2e20, rtol=1e-6)


def test_the_cache_is_bounded_keyed_on_precision_and_freed_with_its_owner():
    calls = []
    square = cached(lambda owner, number: calls.append(number) or np.array(number**2))
    owner = build("cyclic3")
    assert square(owner, 3) is square(owner, 3)
    with jax.enable_x64(True):
        last = weakref.ref(square(owner, 3))
    assert calls == [3, 3]
    for number in range(10, 10 + MOST_RESULTS):
        square(owner, number)
    assert last() is None
    last = weakref.ref(square(owner, 4))
    del owner
    gc.collect()
    assert last() is None


def test_a_bug_in_a_method_is_not_taken_for_a_refusal(monkeypatch):
    def broken(model):
        raise ValueError("a bug")

    monkeypatch.setattr(_choice, "cheapest", broken)
    with pytest.raises(ValueError, match="a bug") as caught:
        phjax.prepare(build("cyclic3"), exact=True)
    assert not isinstance(caught.value, Refusal)


def test_only_public_modules_lack_an_underscore():
    names = {path.stem for path in SOURCE.rglob("[!_]*.py")}
    assert all(name in dir(phjax) for name in names), names


def test_the_source_imports_no_path_that_only_old_pickles_name():
    for path in SOURCE.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("phjax."):
                target = SOURCE.joinpath(*node.module.split(".")[1:])
                assert target.is_dir() or target.with_suffix(".py").exists(), (path, node.module)
