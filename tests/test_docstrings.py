"""Every public name has help that names its arguments, and examples that run."""

import doctest
import inspect
import re
import sys
from functools import cached_property

import click
import pytest

import phjax
from phjax.cli import main

PACKAGES = [phjax, *(getattr(phjax, name) for name in phjax._SUBMODULES)]


def is_ours(thing):
    return getattr(thing, "__module__", "").startswith("phjax")


def members(cls):
    """Each method and property, from the nearest class that documents it, as `help` does."""
    for name in dir(cls):
        found = [vars(base)[name] for base in cls.__mro__ if is_ours(base) and name in vars(base)]
        functions = [
            each.func if isinstance(each, cached_property) else getattr(each, "fget", each)
            for each in found
        ]
        functions = [getattr(each, "__func__", each) for each in functions]
        functions = [each for each in functions if inspect.isfunction(each)]
        if functions and not name.startswith("_"):
            yield name, next((each for each in functions if each.__doc__), functions[0])


def public_names():
    names = {}
    for package in PACKAGES:
        for name in dir(package) if package is phjax.adapters else package.__all__:
            thing, path = getattr(package, name), f"{package.__name__}.{name}"
            names[thing] = path
            for member, function in members(thing) if inspect.isclass(thing) else ():
                names.setdefault(function, f"{path}.{member}")
    return {path: thing for thing, path in names.items()}


PUBLIC = public_names()


def arguments(name, thing):
    takes_self = inspect.isclass(thing) or bool(re.search(r"\.[A-Z]\w*\.", name))
    if inspect.isclass(thing):
        if issubclass(thing, tuple):
            return thing._fields
        thing = thing.__init__
    names = inspect.signature(thing).parameters if is_ours(thing) else ()
    return [each for each in list(names)[takes_self:] if not each.startswith("_")]


def examples(name, thing):
    module = sys.modules[getattr(thing, "__module__", thing.__name__)]
    return doctest.DocTestParser().get_doctest(thing.__doc__ or "", vars(module), name, name, 0)


def faults(name, thing):
    text = inspect.cleandoc(thing.__doc__ or "")
    heads = " ".join(re.findall(r"^    ([*\w, ]+):", text, re.MULTILINE))
    for argument in set(arguments(name, thing)) - set(re.findall(r"\w+", heads)):
        yield f"{name} does not describe {argument}"
    if not any(example.want for example in examples(name, thing).examples):
        yield f"{name} has no example with a result"


def test_every_public_name_describes_its_arguments_and_has_an_example():
    assert {"phjax.sample", "phjax.adapters.CiwDistribution.mean"} <= set(PUBLIC)
    found = [fault for name, thing in PUBLIC.items() for fault in faults(name, thing)]
    assert not found, "\n".join(found)


def test_a_missing_argument_or_example_is_noticed():
    def scale(law, factor):
        """Scale a law by a factor.

        Args:
            law: Any law.
        """

    scale.__module__ = "phjax"
    assert list(faults("f", scale)) == [
        "f does not describe factor",
        "f has no example with a result",
    ]


def test_every_package_says_what_it_is_for():
    assert [package.__name__ for package in PACKAGES if not package.__doc__] == []


@pytest.mark.parametrize("name", main.commands)
def test_a_command_explains_its_options_and_shows_a_call(name):
    command = main.commands[name]
    options = [each for each in command.params if isinstance(each, click.Option)]
    assert [option.name for option in options if not option.help] == []
    assert f"  phjax {name} " in command.help


@pytest.mark.thorough
@pytest.mark.parametrize("name", ["phjax", *PUBLIC])
def test_the_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    report = []
    runner = doctest.DocTestRunner(verbose=False, optionflags=doctest.NORMALIZE_WHITESPACE)
    result = runner.run(examples(name, PUBLIC.get(name, phjax)), out=report.append)
    assert result.attempted and not result.failed, "".join(report)
