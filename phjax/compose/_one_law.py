"""The same chain in another time unit, or seen from a later time."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from phjax._arrays import Array, ArrayInput, namespace
from phjax.compose._derive import check_laws, derive
from phjax.linalg._survivors import survivors
from phjax.models._derived import dense_law, restarted
from phjax.models._distribution import MatrixDistribution
from phjax.models._lowering import nan_unless
from phjax.models._matrix import MatrixLaw
from phjax.models._phase_type import DenseLaw
from phjax.models._rules import Rule, holds, real_array


def scale(law: MatrixDistribution, factor: ArrayInput) -> MatrixDistribution:
    """The law of `factor` times a variate: another unit, or an accelerated life.

    Args:
        law: A phase-type or matrix-exponential law.
        factor: A positive number. An array of them gives a batch of laws.

    Returns:
        A law of the same structure, with its rates divided by `factor`.

    Raises:
        ValueError: If `factor` is not positive and finite.

    Example:
        >>> import phjax
        >>> phjax.compose.scale(phjax.Coxian([0, 0.5], [6, 3]), 60)
        Coxian(exit_probs=[0, 0.5], rates=[0.1, 0.05])
    """
    check_laws([law], "law")
    factor = _checked(
        "factor", real_array("factor", factor, 0, leading=True), "positive", lambda x: x > 0
    )
    return derive(_scale, [law], numbers={"factor": factor})


def residual(law: MatrixDistribution, t: ArrayInput) -> MatrixDistribution:
    """The remaining life at age `t`: the law of X - t given X > t.

    It is as accurate where survival has a probability of 1e-100 as where it is likely.
    `phjax.Truncated(law, t)` is the law of X itself under that condition.

    Args:
        law: A phase-type or matrix-exponential law.
        t: The age, zero or more. At zero the result is `law` without its atom. An array of
            ages gives a batch of laws.

    Returns:
        A law with the same phases, started where the survivors are at `t`.

    Raises:
        ValueError: If `t` is negative or infinite, if nothing survives to it, or if `law` has more
            than 2,048 phases.

    Example:
        >>> import phjax
        >>> phjax.compose.residual(phjax.HyperErlang([1], [2], [1]), 3)
        Acyclic(alpha=[0.25, 0.75], rates=[1, 1])
    """
    check_laws([law], "law")
    t = _checked(
        "t", real_array("t", t, 0, time=True, leading=True), "zero or more", lambda x: x >= 0
    )
    return derive(_residual, [law], numbers={"t": t})


def equilibrium(law: MatrixDistribution) -> MatrixDistribution:
    """The law with density `law.sf(x) / law.mean()`.

    It is the wait for the next renewal from a random instant, and a ladder height in ruin theory.

    Args:
        law: A phase-type or matrix-exponential law.

    Returns:
        A law with the same phases, each entered in proportion to the time spent in it.

    Raises:
        ValueError: If `law` is always zero, or needs a matrix of more than 2,048 phases.

    Example:
        >>> import phjax
        >>> phjax.compose.equilibrium(phjax.HyperExponential([0.5, 0.5], [3, 7]))
        HyperExponential(probs=[0.7, 0.3], rates=[3, 7])
    """
    check_laws([law], "law")
    return derive(_equilibrium, [law])


def _checked(name: str, x: Array, must_be: str, ok: Callable[[Array], Array]) -> Array:
    message = name + "{at}" * bool(x.ndim) + " is {value}; it must be finite and " + must_be
    valid = ok(x) & (x < np.inf)
    traced = x.size and holds([Rule(valid, x, message)]) is not None
    return nan_unless(valid, x) if traced else x.astype(float)


def _scale(laws: list[Any], factor: Array) -> MatrixLaw:
    (law,) = laws
    if isinstance(law, DenseLaw):
        return dense_law(laws, law.atom, law.alpha, law.A / factor, law.exits / factor)
    return replace(law, rates=law.rates / factor)


def _residual(laws: list[MatrixLaw], t: Array) -> MatrixLaw:
    alpha = survivors(laws[0].chain(), t)
    xp = namespace(alpha)
    message = "t is {value}, and the chance of surviving it is zero or beyond what floats hold"
    holds([Rule(xp.isfinite(alpha).all(), t, message)])
    return restarted(laws[0], xp.zeros_like(t), alpha)


def _equilibrium(laws: list[MatrixLaw]) -> MatrixLaw:
    stays = laws[0].stays()(laws[0].start())
    mean = stays.sum()
    holds([Rule(mean > 0, mean, "law has the mean {value}, so it has no equilibrium law")])
    return restarted(laws[0], namespace(mean).zeros_like(mean), stays / mean)
