"""The search for the Markovian representation with the fewest expected jumps."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np

from phjax.linalg._inverse import occupancy
from phjax.models import PhaseType
from phjax.models._distribution import MatrixDistribution
from phjax.models._lowering import model_of
from phjax.models._mixtures import ErlangMixture
from phjax.transform._blocks import BlockForm, read_blocks
from phjax.transform._canonical import signed_chains, to_monocyclic
from phjax.transform._classes import as_model
from phjax.transform._errors import ConversionError
from phjax.transform._mixing import best_mixture
from phjax.transform._representation import Representation, law_to_convert, representation_of
from phjax.transform._structure import recognise
from phjax.transform._tail import with_tail
from phjax.transform._verify import verified

_MAX_CANDIDATE_SIZE = 512
# The smallest chain and the smallest Markovian one are always mixed; others up to this size.
_MAX_ALTERNATIVE_SIZE = 48
# Of each group's best candidates, before its best plain chain is tried.
_MAX_VERIFICATIONS = 4
_ROUNDING = 1e-12


class _Candidate(NamedTuple):
    steps: float
    build: Callable[[], MatrixDistribution]
    is_mixture: bool = False


def cheapest(model: MatrixDistribution) -> MatrixDistribution:
    """Search for the Markovian representation in which a draw takes the fewest jumps.

    It looks for a hidden mixture of Erlang laws, and then mixes chains of the law's blocks by
    linear programming. The result never takes more jumps than the input, but may have many more
    phases, and need not be the best possible. The search counts work and never time, so its result
    does not depend on the machine's speed.

    Args:
        model: One concrete law that is phase-type, of any class.

    Returns:
        The most structured class that holds the result, among `HyperExponential`, `HyperErlang`,
        `Acyclic`, `Monocyclic` and `PhaseType`. Past the limits of the search, a Markovian input
        comes back as it is.

    Raises:
        ConversionError: For a `MatrixExponential` with no Markovian form within reach.

    Example:
        >>> import phjax
        >>> type(phjax.transform.cheapest(phjax.Acyclic([0.25, 0.75], [1, 2]))).__name__
        'HyperExponential'
    """
    given = representation_of(law_to_convert(model, "cheapest"))
    mixture = recognise(model)
    if mixture and isinstance(given.law, ErlangMixture):
        return mixture
    try:
        best = _as_given(given)
    except ConversionError:  # too large to look at
        return model
    if mixture and np.dot(mixture.probs, mixture.orders) <= best.steps * (1 + _ROUNDING):
        return mixture
    with suppress(ConversionError):
        for chains in _chains(given):
            best, is_first_choice = _improved(given, best, _candidates(given, chains))
            if is_first_choice:
                break
    return best.build()


def _as_given(given: Representation) -> _Candidate:
    if not given.is_markovian:
        # With nothing better, this gives a chain beyond the budget, or the reason for none.
        return _Candidate(np.inf, lambda: cheapest(to_monocyclic(model_of(given.law))))
    if given.blocks:
        return _of_form(given.blocks)
    alpha, _, A, exits = given.chain
    return _Candidate(_steps(alpha, A, exits), partial(PhaseType, alpha, A))


def _chains(given: Representation) -> Iterator[list[BlockForm]]:
    """Groups of chains with the model's law. A later group serves if an earlier one is inexact."""
    if len(given.chain.A) > _MAX_CANDIDATE_SIZE:
        return
    if form := given.sorted_chain():
        yield [form]
        return
    for law in given.laplace_transforms():
        with suppress(ConversionError):
            yield list(_also_with_tails(signed_chains(law)))


def _also_with_tails(chains: Iterator[BlockForm]) -> Iterator[BlockForm]:
    for chain in chains:
        yield chain
        if not chain.is_markovian() and (longer := with_tail(chain, _MAX_CANDIDATE_SIZE)):
            yield longer


def _candidates(given: Representation, chains: list[BlockForm]) -> Iterator[_Candidate]:
    sizes = [len(chain.alpha) for chain in chains]
    feasible = [len(chain.alpha) for chain in chains if chain.is_markovian()]
    always = {min(sizes), min(feasible, default=0)}
    for chain, size in zip(chains, sizes, strict=True):
        chain = chain._replace(alpha=given.with_same_mass(chain.alpha))
        if chain.is_markovian():
            yield _of_form(chain)
        mixture = best_mixture(chain) if size in always or size <= _MAX_ALTERNATIVE_SIZE else None
        if mixture and len(mixture.alpha) <= _MAX_CANDIDATE_SIZE:
            alpha, A, exits = mixture
            form = read_blocks(alpha, A, exits)
            steps = _steps(alpha, A, exits)
            build = _of_form(form.compact()).build if form else partial(PhaseType, alpha, A)
            # A mixture has to gain more than rounding to displace the plain chain.
            yield _Candidate(steps * (1 + 1e-9), build, is_mixture=True)


def _improved(
    given: Representation, best: _Candidate, candidates: Iterable[_Candidate]
) -> tuple[_Candidate, bool]:
    """The best that passes verification, and whether nothing better failed it."""
    found = sorted(candidates, key=lambda candidate: candidate.steps)
    better = [candidate for candidate in found if candidate.steps <= best.steps * (1 + _ROUNDING)]
    chains = [candidate for candidate in better[_MAX_VERIFICATIONS:] if not candidate.is_mixture]
    for rank, candidate in enumerate(better[:_MAX_VERIFICATIONS] + chains[:1]):
        with suppress(ConversionError):
            result = verified(given, candidate.build)
            return candidate._replace(build=lambda: result), rank == 0  # noqa: B023
    return best, bool(found) and not better


def _of_form(form: BlockForm) -> _Candidate:
    return _Candidate(float(form.alpha @ form.steps()), partial(as_model, form))


def _steps(alpha: np.ndarray, A: np.ndarray, exits: np.ndarray) -> float:
    return float(alpha @ occupancy(A, exits) @ -np.diag(A))
