"""Record what users of a release may hold. Run it under each version of JAX, oldest first:

    PYTHONPATH=<a checkout of the release> python tests/release/record.py

The files in recorded/ come from version 0.1.0 (commit fa1b7ca). Never record them from later code.
"""

import contextlib
import inspect
import io
import json
import pickle
import tarfile
import tempfile
from pathlib import Path

import jax
import subjects
from subjects import MODELS, PRECISIONS, RECORDED

import phjax

SUBMODULES = ("adapters", "bounded", "fit", "plot", "reference", "transform", "unconstrained")
# Older protocols spell nested names and tuples in other ways.
OTHER_PROTOCOLS = ("sampler-HyperExponential-inversion", "Arrivals-MarkovArrivalProcess-play")
# The other pickles hold the same under every version of JAX; these hold its keys.
WITH_KEYS = ("Draws-law", "Draws-process", "Ciw-copies")


def public_names():
    names = list(phjax.__all__)
    for module in SUBMODULES:
        listed = dir(phjax.adapters) if module == "adapters" else getattr(phjax, module).__all__
        names += [f"{module}.{name}" for name in listed]
    for name in names:
        yield name
        if inspect.isclass(cls := subjects.public(name)):
            own = (vars(base) for base in cls.__mro__ if base.__module__.startswith("phjax"))
            members = sorted({member for found in own for member in found if member[0] != "_"})
            yield from (f"{name}.{member}" for member in members)


def write(name, entries):
    lines = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in entries.items())
    (RECORDED / f"{name}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


def write_archive(name, members):
    with tarfile.open(RECORDED / f"{name}.tar.xz", "w:xz") as archive:
        for member, content in members.items():
            entry = tarfile.TarInfo(member)
            entry.size = len(content)
            archive.addfile(entry, io.BytesIO(content))


def in_each_precision(questions):
    for precision in PRECISIONS:
        with jax.enable_x64(precision == "float64"):
            for name, question in questions.items():
                yield f"{precision}-{name}", question


def record_answers():
    write("signatures", {n: subjects.signature(subjects.public(n)) for n in public_names()})
    write("flags", subjects.flags())
    write("leaves", {name: subjects.leaves(subjects.fresh(name)) for name in MODELS})
    write("results", {name: answer() for name, answer in in_each_precision(subjects.results())})
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        write("commands", {command: subjects.output(command) for command in subjects.COMMANDS})
        write("model_files", {name: Path(f"{name}.json").read_text() for name in MODELS})


def record_pickles(names):
    questions = {name: subjects.pickled()[name] for name in names}
    pickles, observed = {}, {}
    for name, (make, observe) in in_each_precision(questions):
        thing = make()
        pickles[name] = pickle.dumps(thing, 4)
        if name.endswith(OTHER_PROTOCOLS):
            pickles |= {f"{name}@{number}": pickle.dumps(thing, number) for number in (0, 2, 5)}
        observed[name] = observe(thing)
    version = ".".join(map(str, jax.__version_info__[:2]))
    write_archive(f"pickles-jax{version}", pickles | {"observed": json.dumps(observed).encode()})


if __name__ == "__main__":
    RECORDED.mkdir(exist_ok=True)
    if (RECORDED / "results.json").exists():
        record_pickles(WITH_KEYS)
    else:
        record_answers()
        record_pickles(subjects.pickled())
