"""What is asked of the release and of today's code alike, through public names only.

The answers in recorded/ belong to these questions. Add to them, but change none.
"""

import copy
import importlib
import inspect
import shlex
from functools import cache
from pathlib import Path

import jax
import numpy as np
from click.testing import CliRunner

import phjax
from phjax import adapters, bounded, reference, unconstrained
from phjax.cli import main

RECORDED = Path(__file__).with_name("recorded")
PRECISIONS = ("float32", "float64")
COUNT = 8

_RING = np.roll(np.diag(np.linspace(1, 2, 9)), 1, 1) - np.diag(np.linspace(2, 4, 9))
_H0 = [[-1, 0, 0], [0, -2, 0], [0, 0, -3]]
_H1 = [[0.9, 0.1, 0], [0.2, 1.9, -0.1], [0.2, 1.8, 1]]
_MAKERS = {
    "PhaseType": lambda: phjax.PhaseType(
        [0.7, 0.1, 0.2], [[-1, 0.9, 0.1], [1.5, -2, 0.5], [2.5, 0, -3]]
    ),
    # Past eight phases the plans hold guide and search tables.
    "PhaseType9": lambda: phjax.PhaseType(np.full(9, 0.1), _RING),
    "MatrixExponential": lambda: phjax.MatrixExponential(
        [1.5, -1, 0.5], [[-1, 0, 0], [0, -2, 0], [0, 0, -3]]
    ),
    "HyperExponential": lambda: phjax.HyperExponential(np.float32([0.25, 0.5]), [1, 4]),
    "HyperErlang": lambda: phjax.HyperErlang([0.4, 0.3, 0.2], [1, 3, 20], [4, 2, 1]),
    # Between its humps the density nearly vanishes, where a table needs an anchor.
    "TwoHumps": lambda: phjax.HyperErlang([0.5, 0.3, 0.1], [40, 60, 50], [40, 2, 2]),
    "Acyclic": lambda: phjax.Acyclic([0.5, 0.2, 0.3], [1, 2, 5]),
    "Monocyclic": lambda: phjax.Monocyclic([0.5, 0.1, 0.3, 0.1], [3, 1], [2, 4], [0.7, 0]),
    "Coxian": lambda: phjax.Coxian([0.1, 0.3, 0.6], [1, 2, 3]),
    "GeneralizedCox": lambda: phjax.GeneralizedCox([0.5, 0.1, 0.4], [[1, 2], [], [3]]),
    "Uniform": lambda: bounded.Uniform(0.1, 3, offset=0.5),
    "Exponential": lambda: bounded.Exponential(0, 10, 2),
    "Normal": lambda: bounded.Normal(0, 10, 5, 2, offset=-0.1),
    "Gamma": lambda: bounded.Gamma(0, 10, 7),
    "Weibull": lambda: bounded.Weibull(0, 10, 7),
    "WeibullShape": lambda: bounded.Weibull(0, 10, 7, 9),
    "Tabulated": lambda: bounded.Tabulated([0, 0.3, 1], [0, 1, 5]),
    "TabulatedNearest": lambda: bounded.Tabulated([0, 0.3, 1], [0, 1, 5], nearest=True, offset=1),
    "MarkovArrivalProcess": lambda: phjax.MarkovArrivalProcess(
        [[-3, 1], [1, -7]], [[1.5, 0.2], [0, 2]], [[0, 0.3], [0, 4]], initial=[0.9, 0.1]
    ),
    # So many jumps between arrivals that the default is not to walk them.
    "Restless": lambda: phjax.MarkovArrivalProcess(
        [[-1002, 1000], [1000, -1006]], [[1.5, 0.2], [0, 2]], [[0, 0.3], [0, 4]]
    ),
    "RationalArrivalProcess": lambda: phjax.RationalArrivalProcess(_H0, _H1),
}
MODELS = list(_MAKERS)
LAWS, PROCESSES = MODELS[:-3], MODELS[-3:]
NAMED = [
    ("PhaseType", "play"),
    ("PhaseType", "count"),
    ("PhaseType", "table"),
    ("PhaseType", "inversion"),
    ("PhaseType9", "play"),
    ("PhaseType9", "inversion"),
    ("MatrixExponential", "hyper_fe"),
    ("MatrixExponential", "hypo_fe"),
    ("HyperExponential", "simple_count"),
    ("HyperExponential", "inversion"),
    ("HyperErlang", "simple_count"),
    ("TwoHumps", "table"),
    ("Acyclic", "simple_play"),
    ("Acyclic", "hypo_fe"),
    ("Monocyclic", "monocyclic"),
    ("Coxian", "branches"),
    ("GeneralizedCox", "branches"),
    *((name, "inversion") for name in ("Uniform", "Exponential", "Normal", "Gamma", "Weibull")),
    ("Tabulated", "inversion"),
]
CHOSEN = [(name, choice) for name in LAWS for choice in ("default", "auto", "exact")]
PATHS = [
    ("MarkovArrivalProcess", "play"),
    ("MarkovArrivalProcess", "default"),
    ("MarkovArrivalProcess", "auto"),
    ("Restless", "inversion"),
    ("Restless", "default"),
    *(("RationalArrivalProcess", m) for m in ("inversion", "hyper_fe", "hypo_fe", "default")),
]


def key():
    return jax.random.key(2026)


def fresh(name):
    return _MAKERS[name]()


model = cache(fresh)


def sampler(name, method):
    if method == "exact":
        return phjax.prepare(model(name), exact=True)
    return phjax.prepare(model(name), None if method == "default" else method)


def samples(source):
    # The indices cross from one 32-bit word into the next.
    drawn = source.sample(key(), COUNT, start=2**32 - COUNT // 2)
    return {"method": source.method, "dtype": str(drawn.dtype), "samples": drawn.tolist()}


def path(name, method, state=None):
    method = None if method == "default" else method
    return phjax.arrivals(key(), model(name), COUNT, state=state, method=method)


def arrivals(result):
    return {"intervals": result.intervals.tolist(), "marks": result.marks.tolist()}


def leaves(tree):
    return [
        {"dtype": str(leaf.dtype), "values": np.asarray(leaf).tolist()}
        for leaf in jax.tree.leaves(tree)
    ]


def results():
    """Each question by name, as a function that answers it in the current precision."""
    laws = {f"{n}-{m}": lambda n=n, m=m: samples(sampler(n, m)) for n, m in NAMED + CHOSEN}
    return laws | {f"{n}-{m}": lambda n=n, m=m: arrivals(path(n, m)) for n, m in PATHS}


# Pickles: how each object is made, and what is then observed of it.


def _used(name):
    if name in LAWS:
        sampler(name, "auto")
    else:
        path(name, "default")
    return model(name)


def _gradient(name):
    # Like a gradient, and unlike a model, it has negative entries.
    def loss(m):
        return -sum((leaf**2).sum() for leaf in jax.tree.leaves(m))

    return jax.jit(jax.grad(loss))(fresh(name))


def _contents(m):
    like = [name for name in MODELS if jax.tree.structure(m) == jax.tree.structure(model(name))]
    return {"class": type(m).__name__, "structure": like, "leaves": leaves(m)}


def _law(m):
    summary = m.mean() if isinstance(m, phjax.Distribution) else m.rate()
    return _contents(m) | {"summary": float(summary)}


def _sampler(source):
    return samples(source) | {"exact": source.exact, "error": source.error}


def _advanced(draw, count=3):
    for _ in range(count):
        draw()
    return draw


def _draws(source, **options):
    return adapters.Draws(options.pop("key", key()), source, buffer=COUNT, **options)


def _next_draws(draws):
    return [[draws.index, draws(), draws.mark] for _ in range(COUNT + 2)]


def _ciw_pair():
    first = adapters.CiwDistribution(key(), model("HyperExponential"), buffer=COUNT)
    second = copy.deepcopy(first)
    _advanced(first.sample)
    return first, second, copy.deepcopy(first)


def _simulation():
    import ciw

    gaps = adapters.CiwDistribution(key(), model("MarkovArrivalProcess"), buffer=COUNT)
    work = adapters.CiwDistribution(jax.random.key(1), model("HyperExponential"), buffer=COUNT)
    network = ciw.create_network(
        arrival_distributions=[gaps],
        batching_distributions=[adapters.CiwBatchSizes()],
        service_distributions=[work],
        number_of_servers=[1],
    )
    simulation = ciw.Simulation(network)
    # Ciw cannot pickle the record of a finished service.
    simulation.simulate_until_max_customers(1, method="Arrive")
    return simulation


def _next_in_simulation(simulation):
    parts = simulation.inter_arrival_times, simulation.batch_sizes, simulation.service_times
    return [[part[1]["Customer"].sample() for part in parts] for _ in range(COUNT)]


def _numpyro(law):
    return [law.atom, law.method, list(law.batch_shape), law.mean.tolist(), _contents(law.model)]


def _record(record):
    return {"class": type(record).__name__, "fields": record._fields, "leaves": leaves(record)}


def _counting():
    source = reference.CountingSource(np.random.default_rng(1))
    reference.play(source, [1.0], [[-1.0]])
    return source


def _uniforms(source):
    return [source() for _ in range(3)]


def _combined(generator):
    first = _uniforms(generator), generator.save()
    generator.reset()
    return first, _uniforms(generator)


def _plain(record):
    return {name: np.asarray(part).tolist() for name, part in record._asdict().items()}


def pickled():
    """By name: a function that makes the object, and one that observes it."""
    through_jit, mix, bursts = jax.jit(lambda x: x), "HyperExponential", "MarkovArrivalProcess"
    table = {}
    for n in MODELS:
        table[f"model-{n}-fresh"] = lambda n=n: fresh(n), _law
        table[f"model-{n}-used"] = lambda n=n: _used(n), _law
        table[f"model-{n}-jit"] = lambda n=n: through_jit(fresh(n)), _law
        table[f"model-{n}-gradient"] = lambda n=n: _gradient(n), _contents
    for n, m in NAMED:
        table[f"sampler-{n}-{m}"] = lambda n=n, m=m: sampler(n, m), _sampler
    for n, m in PATHS:

        def resume(state, n=n, m=m):
            return arrivals(path(n, m, state))

        table[f"state-{n}-{m}"] = lambda n=n, m=m: path(n, m).state, resume
        table[f"Arrivals-{n}-{m}"] = (
            lambda n=n, m=m: path(n, m),
            lambda result, resume=resume: [arrivals(result), resume(result.state)],
        )
    stacked = jax.vmap(lambda rate: phjax.HyperExponential([0.5], rate))
    return table | {
        "model-batch": (lambda: stacked(np.array([1.0, 2.0])), _contents),
        "model-true-gradient": (lambda: jax.grad(lambda m: m.mean())(model(mix)), _contents),
        "sampler-jit": (lambda: through_jit(sampler("PhaseType", "play")), _sampler),
        "sampler-float32": (lambda: phjax.prepare(model(mix), dtype="float32"), _sampler),
        "Draws-unused": (lambda: _draws(model(mix), start=5), _next_draws),
        "Draws-law": (lambda: _advanced(_draws(model(mix))), _next_draws),
        "Draws-table": (lambda: _advanced(_draws(sampler("PhaseType", "table"))), _next_draws),
        "Draws-process": (lambda: _advanced(_draws(model(bursts))), _next_draws),
        "Draws-play": (lambda: _advanced(_draws(model(bursts), method="play")), _next_draws),
        "Draws-raw-key": (lambda: _draws(model(mix), key=jax.random.PRNGKey(3)), _next_draws),
        "Ciw-copies": (_ciw_pair, lambda copies: [_uniforms(c.sample) for c in copies]),
        "Ciw-simulation": (_simulation, _next_in_simulation),
        "NumPyro": (
            lambda: adapters.NumPyroDistribution(model(mix), atom=True, method="simple_count"),
            _numpyro,
        ),
        "Cost": (lambda: phjax.cost(model("PhaseType"), "play"), _record),
        "Free": (lambda: unconstrained.Free(jax.numpy.ones(2), jax.numpy.eye(2)), _record),
        "CombinedGenerator-early": (lambda: _advanced(reference.CombinedGenerator()), _combined),
        "CombinedGenerator-late": (
            lambda: _advanced(reference.CombinedGenerator(8, 9), 300),
            _combined,
        ),
        "CountingSource": (_counting, lambda source: [_uniforms(source), repr(source)]),
        "reference-path": (lambda: reference.play_map(_counting(), [[-1]], [[1]], n=2), _plain),
        "reference-form": (lambda: reference.to_hyper_fe([1.0], [[-1.0]]), _plain),
        "ConversionError": (lambda: phjax.transform.ConversionError("impossible"), repr),
    }


COMMANDS = [
    "sample PhaseType.json -n 5",
    "sample PhaseType.json -n 5 --seed 7 --start 1e10 --method table --dtype float32",
    "sample HyperErlang.json -n 5 --exact",
    "sample MarkovArrivalProcess.json -n 5 --start 2",
    "describe PhaseType.json --json",
    "describe MarkovArrivalProcess.json --json",
    "convert PhaseType.json --to monocyclic",
    "convert Coxian.json --to dense",
    "fit --mean 2 --variance 12 --form sauer_chandy",
    "fit --moments 1 3 20",
    "fit trace.csv --size 1 --column wait",
    "table density.dat",
]


def output(command):
    """The standard output of a command, run in a scratch folder."""
    for name in MODELS:
        phjax.save(model(name), f"{name}.json")
    Path("trace.csv").write_text("id,wait\n1,0.5\n2,2.25\n3,0.125\n4,1.5\n")
    Path("density.dat").write_text("0 0\n1 4\n2 1\n3 0\n")
    result = CliRunner().invoke(main, shlex.split(command), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.stdout


def flags():
    return {
        name: sorted(flag for p in command.params for flag in p.opts if flag.startswith("-"))
        for name, command in main.commands.items()
    }


def public(name):
    """The object with a name such as "bounded.Normal.pdf"."""
    found = importlib.import_module("phjax")
    for part in name.split("."):
        found = getattr(found, part)
    return found


def signature(thing):
    """The name, kind and default of each parameter; None for what cannot be called."""
    if not callable(thing) or (inspect.isclass(thing) and issubclass(thing, Exception)):
        return None
    function = thing.__init__ if inspect.isclass(thing) and not issubclass(thing, tuple) else thing
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]
