"""The release's pickles open whole, and today's hold nothing internal."""

import copy
import io
import json
import pickle
import re
import subprocess
import sys

import jax
import numpy as np
import pytest

import phjax
from phjax import _pickles
from phjax._pickles import _format, _migration, _models, _parts
from tests.release import subjects
from tests.release.answers import TOLERANCE, assert_agrees, recorded_pickles

QUESTIONS = subjects.pickled()
PICKLES, OBSERVED = recorded_pickles("pickles-jax0.10")
NAMES = [name.removeprefix("float32-") for name in PICKLES if name.startswith("float32-")]
PUBLIC_MODULES = {"phjax._pickles", "phjax.reference", "phjax.transform", "phjax.unconstrained"}


class Spy(pickle.Unpickler):
    def __init__(self, content):
        super().__init__(io.BytesIO(content))
        self.named = set()

    def find_class(self, module, name):
        self.named.add((module, name))
        return super().find_class(module, name)


def assert_goes_on(thing, name, dtype):
    name = name.partition("@")[0]
    found = json.loads(json.dumps(QUESTIONS[name][1](thing)))
    assert_agrees(found, OBSERVED[f"{dtype}-{name}"], TOLERANCE[str(dtype)])


def assert_names_nothing_internal(content):
    spy = Spy(content)
    thing = spy.load()
    assert {m for m, _ in spy.named if m.startswith("phjax")} <= PUBLIC_MODULES
    if not isinstance(thing, phjax.unconstrained.Free):  # a plain tuple of the user's arrays
        assert [m for m, _ in spy.named if m.startswith("jax")] == []
    return thing


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.mostly_thorough("float32")
def test_a_released_pickle_goes_on_and_so_does_its_new_pickle(name, dtype):
    thing = pickle.loads(PICKLES[f"{dtype}-{name}"])
    again = pickle.dumps(thing)
    assert_goes_on(thing, name, dtype)
    assert_goes_on(assert_names_nothing_internal(again), name, dtype)


@pytest.mark.parametrize("name", [n for n in QUESTIONS if not n.endswith(("-used", "-gradient"))])
def test_what_is_made_today_survives_a_pickle(name):
    make, observe = QUESTIONS[name]
    thing = make()
    twin = assert_names_nothing_internal(pickle.dumps(thing))
    assert observe(twin) == observe(thing)


@pytest.mark.skipif(jax.__version_info__ < (0, 12), reason="JAX cannot open its own later keys")
@pytest.mark.parametrize("name", ["Draws-law", "Draws-process", "Ciw-copies"])
def test_so_does_one_with_the_keys_of_a_later_jax(name, dtype):
    pickles, _ = recorded_pickles("pickles-jax0.12")
    assert_goes_on(pickle.loads(pickles[f"{dtype}-{name}"]), name, dtype)


def test_a_fresh_process_needs_only_pickle():
    code = (
        "import pickle, sys\n"
        "for one in pickle.load(sys.stdin.buffer): print(type(pickle.loads(one)).__name__)\n"
        "import phjax; print(callable(phjax.arrivals))"
    )
    names = [name for name in PICKLES if name.startswith("float32")]
    # The first names a module that lies two packages deep.
    contents = [b"cphjax.methods.table.layout\nTable\n.", *(PICKLES[name] for name in names)]
    output = subprocess.check_output([sys.executable, "-c", code], input=pickle.dumps(contents))
    classes = [type(pickle.loads(content)).__name__ for content in contents]
    assert output.decode().split() == [*classes, "True"]


def test_importing_phjax_loads_neither_jax_nor_numpy():
    code = "import sys, phjax; print({'jax', 'numpy'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


def test_every_name_in_a_released_pickle_resolves_without_its_module():
    named = set()
    for name in NAMES:
        spy = Spy(PICKLES[f"float32-{name}"])
        spy.load()
        named |= {pair for pair in spy.named if pair[0].startswith("phjax")}
    for module, name in named - {("phjax.unconstrained", "Free")}:
        assert _migration._resolve(module, name.partition(".")[0]) is not None


def test_stand_ins_alone_rebuild_every_object():
    class AllMoved(pickle.Unpickler):
        def find_class(self, module, name):
            if module not in _migration._MODULES:
                return super().find_class(module, name)
            outer, _, inner = name.partition(".")
            found = _migration._resolve(module, outer)
            return getattr(found, inner) if inner else found

    for name in NAMES:
        assert_goes_on(AllMoved(io.BytesIO(PICKLES[f"float32-{name}"])).load(), name, "float32")


@pytest.mark.parametrize("tag", [tag for tag in _parts.BUILDERS if not re.match("Bare|Tab", tag)])
def test_a_stored_class_keeps_its_fields(tag):
    # A sampler is stored as its plan: see `_parts` for how to change one.
    builder = _parts.BUILDERS[tag]
    names = [
        name for name, *_ in subjects.signature(builder) if name not in ("self", "from_float32")
    ]
    assert names == list(_format.FIELDS[tag])


def test_every_public_class_of_models_has_a_format():
    names = [*phjax.__all__, *(f"bounded.{name}" for name in phjax.bounded.__all__)]
    classes = {name for name in names if isinstance(subjects.public(name), type)}
    models = {name for name in classes if issubclass(subjects.public(name), _pickles.PickledModel)}
    assert models - {"Distribution"} == set(_models.KINDS)


def test_a_later_format_is_refused(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(_pickles, "FORMAT", _pickles.FORMAT + 1)
        content = pickle.dumps(subjects.model("Acyclic"))
    with pytest.raises(ValueError, match="upgrade phjax"):
        pickle.loads(content)


def test_float64_survives_loading_with_x64_off():
    with jax.enable_x64():
        content = pickle.dumps(pickle.loads(PICKLES["float64-Draws-table"]))
    assert_goes_on(pickle.loads(content), "Draws-table", "float64")


def test_a_released_table_that_jax_rounded_gives_no_wrong_number():
    with pytest.warns(RuntimeWarning, match="jax_enable_x64"):
        sampler = pickle.loads(PICKLES["float64-sampler-PhaseType-table"])
    with jax.enable_x64():
        assert np.isnan(sampler.sample(subjects.key(), subjects.COUNT)).all()


def test_a_released_path_that_jax_rounded_warns():
    def load(name):
        attributes = vars(pickle.loads(PICKLES["float64-Draws-process"]))
        attributes["_state"] = pickle.loads(PICKLES[f"float64-state-{name}"])
        object.__new__(phjax.adapters.Draws).__setstate__(attributes)

    load("MarkovArrivalProcess-play")
    with pytest.warns(RuntimeWarning, match="Draws.*jax_enable_x64"):
        load("Restless-inversion")


def assert_survives(thing):
    twin = assert_names_nothing_internal(pickle.dumps(thing))
    assert repr(twin) == repr(thing)
    for found, expected in zip(jax.tree.leaves(twin), jax.tree.leaves(thing), strict=True):
        np.testing.assert_array_equal(found, expected, strict=True)


@pytest.mark.parametrize("name", subjects.LAWS)
def test_a_truncated_law_survives_with_its_batch_and_its_sampler(name):
    law = phjax.Truncated(subjects.model(name), 1, 2.5)
    assert_survives(law)
    assert_survives(jax.tree.map(lambda leaf: np.stack([leaf, leaf]), law))
    assert_survives(phjax.prepare(law, "inversion"))


@pytest.mark.thorough
def test_so_do_counts_rewards_and_a_random_start():
    count = phjax.DiscretePhaseType([0.5, 0.4], [[0.5, 0.2], [0, 0.9]])
    rewards = phjax.MultivariatePhaseType([0.5, 0.5], [[-2, 1], [0, -3]], [[1, 0], [2, 3]])
    for law, method in (count, "alias"), (count, "bisection"), (rewards, "reward_play"):
        assert_survives(law)
        assert_survives(phjax.prepare(law, method))
    for name in subjects.PROCESSES:
        assert_survives(subjects.model(name).at_random_time())


class Erlang(phjax.HyperErlang):
    def __init__(self, order, label):
        super().__init__([1.0], [order], [1.0])
        vars(self)["label"] = label


def test_a_subclass_keeps_its_class_and_attributes():
    law = Erlang(3, "repair")
    law.mean()
    twin = copy.deepcopy(law)
    assert (type(twin), twin.label, twin.mean()) == (Erlang, "repair", 3)
    assert list(law.__reduce__()[2][1]["added"]) == ["label"]


@pytest.mark.parametrize("leaf", [None, (), "frozen", {"lower": 0}])
def test_anything_may_stand_in_a_leaf(leaf):
    # As in the masks and labels of optimisers.
    tree = jax.tree.map(lambda _: leaf, subjects.model("Monocyclic"))
    twin = pickle.loads(pickle.dumps(tree))
    assert jax.tree.flatten(twin) == jax.tree.flatten(tree)
