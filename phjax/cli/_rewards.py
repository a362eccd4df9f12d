"""`phjax check` for a multivariate law: each reward by itself, and their sum for the dependence."""

from typing import Any, NamedTuple

import numpy as np

import phjax
from phjax._arrays import default_float
from phjax._errors import Refusal
from phjax.cli._goodness import FALSE_ALARM, MOST_PLOTTED, Check, class_cuts, pearson_line
from phjax.cli._options import progress_bar
from phjax.cli._stream import Stream
from phjax.models._lowering import host_form, model_of
from phjax.models._reward import rewarded
from phjax.plot._law import HostLaw, marginals


class RewardCheck(NamedTuple):
    report: list[str]
    passed: bool
    bins: int
    shown: np.ndarray

    def gnuplot_data(self, model: Any) -> str:
        """One of gnuplot's data sets for each reward."""
        sets: list[str] = []
        for j, marginal in marginals(model).items():
            law, values = HostLaw(marginal), self.shown[:, j]
            edges = law.edges(self.bins)
            check = Check([], True, len(values), edges, law.histogram(values, edges), values)
            sets.append(f"# reward {j}, at index {len(sets)}\n{check.gnuplot_data(marginal)}")
        return "\n\n".join(sets)

    def draw(self, figure: Any, model: Any, name: str) -> None:
        density, tail, qq, order = figure.subplots(2, 2).ravel()
        phjax.plot.density(model, self.shown, bins=self.bins, ax=density)
        phjax.plot.tail(model, self.shown, ax=tail)
        phjax.plot.qq(model, self.shown, data_label="samples", ax=qq)
        if np.ptp(self.shown[:, list(marginals(model))], axis=0).all():
            phjax.plot.autocorrelation(model, self.shown, ax=order)
        title = f"{name}: {type(model).__name__} and {len(self.shown):,} samples"
        figure.suptitle(title, parse_math=False)


def of_draws(model: Any, count: int, bins: int, drawing: dict[str, Any]) -> RewardCheck:
    form, stream = host_form(model), Stream(model, **drawing)
    means = form.mean()
    if not means.any():
        raise Refusal("every reward is always zero, so there is nothing to test")
    weights = {f"Reward {j}": np.eye(len(means))[j] for j in np.flatnonzero(means)}
    if len(weights) > 1:
        weights["Sum of reward / mean"] = (means > 0) / np.where(means > 0, means, 1)
    laws = [HostLaw(model_of(rewarded(form.walk, form.rewards @ w))) for w in weights.values()]
    cuts = [class_cuts(law, count, default_float()) for law in laws]
    observed = [np.zeros(len(own) + 1, int) for own in cuts]
    shown: list[np.ndarray] = []
    with progress_bar(count, "Checking") as bar:
        for values, _ in stream.blocks(0, count):
            for w, own, counts in zip(weights.values(), cuts, observed, strict=True):
                counts += np.bincount(np.searchsorted(own, values @ w), minlength=len(counts))
            if len(shown) * values.size < MOST_PLOTTED:
                shown.append(values)
            bar.update(len(values))

    report, passed = [f"Drew {count:,} samples by {stream.method}."], True
    for name, law, own, counts in zip(weights, laws, cuts, observed, strict=True):
        line, p = pearson_line(name, counts, count * np.diff([0, *law.cdf(own), 1]))
        report.append(line)
        passed &= p >= FALSE_ALARM / len(laws)
    report.append("Passed." if passed else "Failed.")
    return RewardCheck(report, passed, bins, np.concatenate(shown))
