"""What `phjax describe` says: gathered once, for people and for programs."""

import math
import textwrap
from typing import Any

import numpy as np
from scipy.sparse.csgraph import connected_components

import phjax
from phjax._errors import Refusal
from phjax.methods import methods_for
from phjax.methods.arrivals import ARRIVAL_METHODS, default_method
from phjax.models._distribution import MatrixDistribution, host_chain
from phjax.models._lowering import host_form
from phjax.plot._law import HostLaw, is_process, law_of

Facts = dict[str, Any]

_LEVELS = (0.01, 0.25, 0.5, 0.75, 0.9, 0.99, 0.999, 0.999999)
_LAGS = (1, 2, 3, 5, 10, 100)


def facts_of(model: Any) -> Facts:
    """Plain JSON values; None stands for what is infinite or cannot be computed."""
    if isinstance(model, phjax.MultivariatePhaseType):
        return _finite(_of_rewards(model))
    law = law_of(model)
    host = HostLaw(law)
    mean, variance = float(law.mean()), float(law.var())
    facts: Facts = {
        "kind": type(model).__name__,
        "size": getattr(law, "size", None),
        "structure": _structure(model, host),
        "mean": mean,
        "variance": variance,
        "scv": variance / mean / mean if mean else None,
        "moments": [float(law.moment(k)) for k in (1, 2, 3)],
        "atom_at_zero": _atom(law, host),
        "quantiles": None,
    }
    try:
        facts["quantiles"] = dict(zip(map(str, _LEVELS), host.ppf(_LEVELS).tolist(), strict=True))
    except Refusal as error:  # A chain too long for its matrix still has moments and costs.
        facts["no_quantiles"] = str(error)
    return _finite(facts | (_of_process(model) if is_process(model) else {}))


def _atom(law: Any, host: HostLaw) -> float:
    if (
        isinstance(getattr(law, "law", law), phjax.bounded.Tabulated)
        and host_form(law).on_atom(np.zeros(1))[0]
    ):
        return float(np.diff(host.cdf([-np.finfo(float).tiny, 0.0]))[0])
    return host.atom_at_zero()


def _structure(model: Any, host: HostLaw) -> str:
    if is_process(model):
        marks = len(model.matrices) - 1
        return f"arrival process with {marks} mark{'s' * (marks != 1)}"
    if isinstance(model, phjax.DiscretePhaseType):
        return f"counts from {host.low:g}" + (f" to {host.high:g}" if host.high < np.inf else " on")
    if not isinstance(model, MatrixDistribution):
        return f"on the interval [{host.low:.6g}, {host.high:.6g}]"
    if isinstance(model, phjax.PhaseType):
        moves = host_chain(model).A > 0
        if not moves.any():
            return "exponential branches side by side"
        acyclic = connected_components(moves, connection="strong")[0] == model.size
        return f"{moves.sum()} transitions, {'without' if acyclic else 'with'} cycles"
    return {
        "HyperExponential": "exponential branches side by side",
        "HyperErlang": "Erlang branches side by side",
        "Acyclic": "one chain, entered anywhere",
        "Monocyclic": "Feedback-Erlang blocks in series",
        "Coxian": "one chain, left anywhere",
        "GeneralizedCox": "chains of stages side by side",
        "MatrixExponential": "entries of any sign",
    }[type(model).__name__]


def _of_rewards(model: phjax.MultivariatePhaseType) -> Facts:
    """With an entry for each reward where a law has one number."""
    count = model.rewards.shape[1]
    return {
        "kind": type(model).__name__,
        "size": model.size,
        "structure": f"{count} reward{'s' * (count != 1)} along one walk",
        "mean": model.mean().tolist(),
        "variance": model.cov().diagonal().tolist(),
        "atom_at_zero": [float(host_form(model.marginal(j)).atom) for j in range(count)],
        "covariance": model.cov().tolist(),
    }


def _of_process(process: Any) -> Facts:
    correlations = np.asarray(process.autocorrelation(np.array(_LAGS))).tolist()
    return {
        "arrivals": default_method(process).name,
        "rate": float(process.rate()),
        "stationary": np.asarray(process.stationary()).tolist(),
        "mark_probabilities": np.asarray(process.mark_probabilities()).tolist(),
        "autocorrelation": dict(zip(map(str, _LAGS), correlations, strict=True)),
    }


def sampling_facts(model: Any) -> Facts:
    """Apart from the others, since it has to prepare samplers."""
    law = law_of(model) if is_process(model) else model
    costs, refused = {}, {}
    for name in methods_for(law):
        try:
            costs[name] = {k: float(v) for k, v in phjax.cost(law, name)._asdict().items()}
        except Refusal as error:
            refused[name] = str(error)
    fast = phjax.prepare(law)
    facts = {
        "costs": costs,
        "refused": refused,
        "prepare": {"method": fast.method, "exact": fast.exact, "error": fast.error},
        "prepare_exact": (fast if fast.exact else phjax.prepare(law, exact=True)).method,
    }
    return _finite(facts)


def _finite(value: Any) -> Any:
    if isinstance(value, dict):
        return {name: _finite(item) for name, item in value.items()}
    if isinstance(value, list):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _figure(value: float | None, digits: int = 6) -> str:
    return "-" if value is None else f"{value:.{digits}g}"


def _columns(rows: list[list[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]


def _reward_rows(facts: Facts) -> list[list[str]]:
    rewards = range(len(facts["mean"]))
    rows = [["reward", "mean", "variance", "atom at zero", *(f"cov {j}" for j in rewards)]]
    for j in rewards:
        own = (_figure(facts[name][j]) for name in ("mean", "variance", "atom_at_zero"))
        rows.append([str(j), *own, *(_figure(value, 3) for value in facts["covariance"][j])])
    return rows


def as_text(model: Any, facts: Facts) -> str:
    size = f", {facts['size']} phase{'s' * (facts['size'] != 1)}" if facts["size"] else ""
    lines = [f"{facts['kind']}{size}: {facts['structure']}"]
    labels = {"scv": "variance / mean^2", "moments": "raw moments 1 to 3"}
    names = ("rate", "mark_probabilities", "mean", "variance", "scv", "moments", "atom_at_zero")
    if is_process(model):
        labels |= {"rate": "arrivals a unit of time", "mean": "mean interval"}
    rows = [
        [labels.get(name, name.replace("_", " ")), "  ".join(map(_figure, np.ravel(facts[name])))]
        for name in names
        if name in facts
    ]
    if "covariance" in facts:
        rows = _reward_rows(facts)
    lines += ["", *_columns(rows)]
    for name, heads in (
        ("quantiles", ("level", "quantile")),
        ("autocorrelation", ("lag", "correlation")),
    ):
        if values := facts.get(name):
            figures = [_figure(value, 5) for value in values.values()]
            lines += ["", *_columns([[heads[0], *values], [heads[1], *figures]])]
    if "no_quantiles" in facts:
        lines += ["", f"No quantiles: {facts['no_quantiles']}."]
    parameters = textwrap.wrap(repr(model), 98, subsequent_indent="  ", max_lines=8)
    return "\n".join([*lines, "", *parameters])


def costs_as_text(model: Any, facts: Facts) -> str:
    what = "one independent interval" if is_process(model) else "a sample"
    table = [["method", *(name.replace("_", " ") for name in phjax.Cost._fields)]]
    table += [[name, *(_figure(v, 4) for v in c.values())] for name, c in facts["costs"].items()]
    lines = [f"Expected cost of {what} (- is unbounded):", *_columns(table)]
    if facts["refused"]:
        lines.append(f"Not for this model (--json says why): {', '.join(facts['refused'])}")
    fast = facts["prepare"]
    choice = f"prepare takes {fast['method']}"
    if not fast["exact"]:
        choice += f" (error {fast['error']:.1e}); with --exact, {facts['prepare_exact']}"
    if is_process(model):
        ways = (
            name
            for name, way in ARRIVAL_METHODS.items()
            if way.convert or way.takes_as_given(model)
        )
        choice = f"A path is drawn by {facts['arrivals']}; --method takes {', '.join(ways)}"
    return "\n".join([*lines, "", f"{choice}."])
