"""Finds a hyper-exponential or hyper-Erlang law behind another representation."""

from collections import defaultdict
from functools import partial
from typing import cast

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from phjax.models import Distribution, HyperErlang, HyperExponential
from phjax.models._lowering import model_of
from phjax.transform._classes import as_model, erlang_mixture
from phjax.transform._errors import ConversionError, impossible
from phjax.transform._expansion import choose_blocks, grouped, parallel_form
from phjax.transform._rational import Rational
from phjax.transform._representation import (
    MAX_SIZE,
    Representation,
    law_to_convert,
    representation_of,
)
from phjax.transform._verify import verified

Mixture = HyperExponential | HyperErlang
_LARGEST_NOISE = 1e-8  # in a weight; a more negative one is real


def recognise(model: Distribution) -> Mixture | None:
    """The law as a mixture of Erlang or exponential branches, if it can be shown to be one."""
    if isinstance(model, HyperExponential):
        return model
    try:
        given = representation_of(law_to_convert(model, "recognising structure"))
        if isinstance(model, HyperErlang):
            return model if max(model.orders) > 1 else model_of(given.law)
        return _mixture_of(given)
    except ConversionError:
        return None


def _mixture_of(given: Representation) -> Mixture:
    form = given.blocks
    if form and form.is_erlang_mixture():
        return cast(Mixture, as_model(form))
    return _by_counting_jumps(given) or given.from_transform(partial(_by_fractions, given))


def _by_counting_jumps(given: Representation) -> Mixture | None:
    """Where no path has a cycle or changes its rate, only its number of jumps matters."""
    alpha, _, A, exits = given.chain
    if given.acyclic_order is None or len(alpha) > MAX_SIZE:
        return None
    rates = -np.diag(A)
    jumps = sparse.csr_array(A / rates[:, None] + np.eye(len(A)))
    origins, targets = jumps.nonzero()
    if not np.allclose(rates[origins], rates[targets], rtol=1e-14, atol=0):
        return None
    _, parts = csgraph.connected_components(jumps, directed=False)
    part_rates = rates[np.unique(parts, return_index=True)[1]]
    branches: dict[tuple[int, float], float] = defaultdict(float)
    for order in range(1, len(A) + 1):
        absorbed = np.bincount(parts, alpha * (exits / rates))
        for part in np.flatnonzero(absorbed):
            branches[order, part_rates[part]] += absorbed[part]
        alpha = alpha @ jumps
    probs = given.with_same_mass(np.array(list(branches.values())))
    return verified(
        given, partial(erlang_mixture, probs, *map(np.array, zip(*branches, strict=True)))
    )


def _by_fractions(given: Representation, law: Rational) -> Mixture:
    """The weights of the branches are the transform's partial fractions."""
    if not any(pole.frequency for pole in law.poles):
        form = parallel_form(law, grouped(choose_blocks(law, 0, 0)))
        # Between close rates the input's rounding grows into small weights of either sign.
        noise = 100 * max(-form.alpha.min(), 0)
        if noise <= _LARGEST_NOISE:
            form = form.without_entries_below(noise)
            form = form._replace(alpha=given.with_same_mass(form.alpha))
            return cast(Mixture, verified(given, partial(as_model, form)))
    raise impossible("the law is no mixture of Erlang laws")
