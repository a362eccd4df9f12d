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
        earlier = sum("reward" in line.get_label() for line in ax.lines)
        prefix = f"{options['label']}, " if options.get("label") else ""
        for j, law in laws.items():
            options["label"] = f"{prefix}reward {j}"
            before = set(ax.get_children())
            plot(law, None if samples is None else np.asarray(samples)[..., j], *rest, **options)
            for artist in set(ax.lines).union(ax.patches) - before:
                if options["label"] in artist.get_label():
                    artist.set_color(f"C{j + earlier}")
                elif artist.get_gid():  # The data of this reward.
                    artist.set(color=f"C{j + earlier}", alpha=0.25, label="_data")
        ax.legend(frameon=False, ncols=1 + len(laws) // 11, fontsize="small")
        return ax

    return cast(Function, plot_all)
