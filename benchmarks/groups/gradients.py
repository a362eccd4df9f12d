"""The gradient of one model's log-likelihood beside its value, and the memory of a large one."""

import jax

import phjax
from benchmarks.timing import KEY, Budget, compiled, race
from tests.batches import dense
from tests.cases import build

POINTS, ARRIVALS, LAWS = 10**5, 10**6, 10**6


def _beside_its_value(work, model, x):
    def total(model, x):
        return model.logpdf(x).sum()

    (value, *_), (gradient, first, _) = (compiled(f, model, x) for f in (total, jax.grad(total)))
    yield race(f"gradient of {work}", gradient, x.size, "its value", value, target=0.2, rounds=3)
    yield Budget(f"gradient of {work}: first call", [first], [("s", 3)])


def rows():
    law, process = phjax.PhaseType(*dense((), 10)), build("mmpp2")
    yield from _beside_its_value("one law's `logpdf`", law, phjax.sample(KEY, law, POINTS))
    intervals = phjax.arrivals(KEY, process, ARRIVALS).intervals
    yield from _beside_its_value("a process's `logpdf`", process, intervals)
    shapes = [jax.ShapeDtypeStruct((LAWS, *[3] * axes), "float32") for axes in (1, 2, 0)]
    gradient = jax.grad(lambda alpha, A, x: phjax.PhaseType.batch(alpha, A).logpdf(x).sum(), (0, 1))
    memory = jax.jit(gradient).lower(*shapes).compile().memory_analysis().temp_size_in_bytes / 1e6
    yield Budget("gradient of a million laws of 3 phases: scratch memory", [memory], [("MB", 2000)])
