"""Totals along a chain: of a random number of terms, and of a reward."""

from typing import Any

import numpy as np

from phjax._arrays import ArrayInput, Vector, is_traced, matmul, namespace
from phjax._errors import Refusal
from phjax.compose._derive import check_laws, check_size, derive
from phjax.linalg._inverse import occupancy
from phjax.linalg._ladder import generator
from phjax.models import DiscretePhaseType, MatrixExponential
from phjax.models._derived import dense_law
from phjax.models._distribution import MatrixDistribution
from phjax.models._lowering import nan_unless
from phjax.models._matrix import MarkovianLaw, MatrixLaw
from phjax.models._reward import reward_rules, rewarded
from phjax.models._rules import holds, real_array


def compound(count: DiscretePhaseType, law: MatrixDistribution) -> MatrixDistribution:
    """The law of the sum of a random number of independent terms: total claims, or retries.

    Args:
        count: The law of the number of terms. A count of 0 gives an atom at zero.
        law: The phase-type or matrix-exponential law of each term.

    Returns:
        A law with `count.size * law.size` phases.

    Raises:
        ValueError: If `count` is no `DiscretePhaseType`, or the result would have more than
            2,048 phases.

    Example:
        >>> import phjax
        >>> tries = phjax.DiscretePhaseType([1], [[0.75]])
        >>> phjax.compose.compound(tries, phjax.HyperExponential([1], [2]))
        PhaseType(alpha=[1], A=[[-0.5]])
    """
    if not isinstance(count, DiscretePhaseType):
        raise Refusal(
            f"count must be a DiscretePhaseType; got {type(count).__name__}. For a fixed number "
            "n of terms use compose.sum(*[law] * n)"
        )
    check_laws([law], "law")
    check_size(count.size * law.size, "draw the counts and the terms, and add the samples")
    return derive(_compound, [count, law])


def reward(law: MatrixDistribution, rates: ArrayInput) -> MatrixDistribution:
    """The law of the reward that is earned until absorption.

    Args:
        law: A phase-type law of any class. Its phases are those of `law.alpha` and `law.A`.
        rates: Of shape (law.size,): the reward for a unit of time in each phase. A rate may be
            zero, and gradients then hold it there.

    Returns:
        A `PhaseType`. A walk that earns nothing makes an atom at zero, and unless `rates` is
        traced the phases that earn nothing are left out.

    Raises:
        ValueError: If `law` is a `MatrixExponential` or has more than 2,048 phases, or `rates` has
            a negative entry or not one for each phase.

    Example:
        >>> import phjax
        >>> height = phjax.Acyclic([1, 0, 0], [6, 3, 1])  # the coalescent of four lineages
        >>> round(float(phjax.compose.reward(height, [4, 3, 2]).mean()), 4)
        3.6667
    """
    check_laws([law], "law")
    if isinstance(law, MatrixExponential):
        raise Refusal("law is a MatrixExponential, whose phases are no states that could earn")
    rates = real_array("rates", rates, 1, leading=True)
    if rates.size not in rates.shape:
        raise Refusal(
            f"rates must be a vector; got shape {rates.shape}. For several rewards of one walk use "
            "MultivariatePhaseType(law.alpha, law.A, rewards), and for a batch of laws jax.vmap"
        )
    rates = rates.ravel()
    if len(rates) != law.size:
        raise Refusal(f"law has {law.size} phases but rates has {len(rates)}; they must agree")
    valid = holds(reward_rules("rates", rates))
    if is_traced(rates):
        return derive(_reward, [law], nan_unless(valid, rates))  # type: ignore[arg-type]
    # Concrete rates decide which phases remain, also of a traced law.
    return derive(_reward, [law], static=(tuple(rates.tolist()),))


def _compound(forms: list[Any]) -> MatrixLaw:
    count, law = forms
    xp, (alpha, atom, A, exits) = namespace(forms), law.chain()
    # Terms of zero take no time: from each phase of the count, skip to where the next is not.
    stops = alpha.sum() + atom * count.exits
    skips = occupancy(generator(atom * count.P, stops), stops)
    first, onward = matmul(count.alpha, skips), matmul(count.P, skips)
    last = count.exits + atom * matmul(onward, count.exits)
    moves = xp.kron(xp.eye(count.size, dtype=A.dtype), A) + xp.kron(onward, xp.outer(exits, alpha))
    nothing = count.atom + atom * matmul(first, count.exits)
    return dense_law([law], nothing, xp.kron(first, alpha), moves, xp.kron(last, exits))


def _reward(laws: list[MarkovianLaw], rates: Vector | tuple[float, ...]) -> MatrixLaw:
    dtype = laws[0].atom.dtype
    law = rewarded(laws[0], np.array(rates, dtype) if isinstance(rates, tuple) else rates)
    result = dense_law(laws, law.atom, law.alpha, law.A, law.exits)
    # `rewarded` would take a rate that is NaN for one of zero.
    return (
        nan_unless(namespace(rates).isfinite(rates).all(), result) if is_traced(rates) else result
    )
