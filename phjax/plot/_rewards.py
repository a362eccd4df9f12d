"""A multivariate law is plotted as its marginals, on one pair of axes."""

from functools import wraps
from typing import Any, cast

import numpy as np

from phjax._arrays import Function
from phjax._errors import Refusal
from phjax.models import MultivariatePhaseType
from phjax.plot._canvas import Axes, axes_or_current
from phjax.plot._law import HostLaw, marginals


def for_each_reward(plot: Function) -> Function:
    """Lets a plot of one law take a multivariate one, and samples of shape (..., m)."""

    @wraps(plot)
    def plot_all(model: Any, *given: Any, **options: Any) -> Axes:
        if not isinstance(model, MultivariatePhaseType):
            return plot(model, *given, **options)
        laws, count = marginals(model), model.rewards.shape[-1]
        samples, *rest = given or (options.pop("samples", None),)
        if not laws:
            raise Refusal("every reward is always zero, so there is nothing to plot")
        if samples is not None and np.shape(samples)[-1:] != (count,):
            raise Refusal(f"samples must have {count} columns; got shape {np.shape(samples)}")
        # The marginals share their axes, so they must agree on the scale.
        if "log" in (plot.__kwdefaults__ or {}) and options.get("log") is None:
            options["log"] = any(HostLaw(law).is_wide() for law in laws.values())
        ax = options["ax"] = axes_or_current(options.get("ax"))
        for j, law in laws.items():
            before = set(ax.get_children())
            plot(law, None if samples is None else np.asarray(samples)[..., j], *rest, **options)
            for artist in set(ax.lines).union(ax.patches) - before:
                label = artist.get_label()
                is_model = label.startswith("model")
                artist.set_label(label.replace("model", f"reward {j}") if is_model else "_samples")
                artist.set(color=f"C{j}", alpha=1 if is_model else 0.25)
        ax.legend(frameon=False, ncols=1 + len(laws) // 11, fontsize="small")
        return ax

    return cast(Function, plot_all)
