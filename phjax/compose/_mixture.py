"""A random choice between laws."""

from collections.abc import Iterable
from itertools import chain

import jax.scipy.linalg
import numpy as np
import scipy.linalg

from phjax._arrays import ArrayInput, namespace
from phjax._errors import Refusal
from phjax.compose._derive import check_laws, check_size, derive
from phjax.models import HyperExponential
from phjax.models._derived import dense_law
from phjax.models._distribution import MatrixDistribution
from phjax.models._matrix import MatrixLaw
from phjax.models._mixtures import ErlangMixture
from phjax.models._parameters import normalised
from phjax.models._rules import real_array


def mixture(probs: ArrayInput, laws: Iterable[MatrixDistribution]) -> MatrixDistribution:
    """The law that is `laws[i]` with probability `probs[i]`.

    Args:
        probs: Of shape (len(laws),). What they lack to sum to 1 is an atom at zero. Leading axes
            give a batch of laws.
        laws: A list of phase-type or matrix-exponential laws.

    Returns:
        A law with the phases of all the laws. Erlang mixtures give an Erlang mixture.

    Raises:
        ValueError: If `probs` are no probabilities, or not one for each law; or if the result
            needs a matrix of more than 2,048 phases.

    Example:
        >>> import phjax
        >>> quick, slow = phjax.HyperExponential([1], [5]), phjax.HyperErlang([1], [4], [1])
        >>> phjax.compose.mixture([0.9, 0.1], [quick, slow])
        HyperErlang(probs=[0.9, 0.1], rates=[5, 1], orders=[1, 4])
    """
    parts = list(laws) if isinstance(laws, Iterable) else [laws]
    check_laws(parts)
    given = real_array("probs", probs, 1, leading=True).shape[-1]
    if given != len(parts):
        raise Refusal(f"probs has {given} entries but laws has {len(parts)}; they must agree")
    # This model validates the probabilities, and finds their atom, as every other does.
    choice = HyperExponential.batch(probs, np.ones(len(parts)))
    return derive(_mixture, [choice, *parts])


def _mixture(forms: list[MatrixLaw]) -> MatrixLaw:
    xp, (choice, *laws) = namespace(forms), forms
    probs = choice.start()
    atom = choice.atom + (probs * xp.stack([law.atom for law in laws])).sum()
    erlangs = [law for law in laws if isinstance(law, ErlangMixture)]
    if len(erlangs) == len(laws):
        shares = xp.concatenate([probs[i] * law.probs for i, law in enumerate(erlangs)])
        rates = xp.concatenate([law.rates for law in erlangs])
        orders = tuple(chain.from_iterable(law.orders for law in erlangs))
        return ErlangMixture(*normalised(shares, atom), rates, orders)
    check_size(sum(law.size for law in laws), "draw the parts and choose among the samples")
    alpha = xp.concatenate([probs[i] * law.start() for i, law in enumerate(laws)])
    moves, exits = zip(*(law.transitions() for law in laws), strict=True)
    side_by_side = (scipy if xp is np else jax.scipy).linalg.block_diag(*moves)
    return dense_law(laws, atom, alpha, side_by_side, xp.concatenate(exits))
