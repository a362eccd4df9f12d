"""Finds a hyper-exponential or hyper-Erlang law behind another representation."""

from collections import defaultdict
from functools import partial
from typing import cast

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from phjax.models import Distribution, HyperErlang, HyperExponential
from phjax.transform.classes import as_model, erlang_mixture
from phjax.transform.errors import ConversionError, impossible
from phjax.transform.expansion import choose_blocks, grouped, parallel_form
from phjax.transform.rational import Rational
from phjax.transform.source import MAX_SIZE, Source
from phjax.transform.verify import verified

Mixture = HyperExponential | HyperErlang
_LARGEST_NOISE = 1e-8  # in a weight; a more negative one is real


def recognise(model: Distribution) -> Mixture | None:
    """The law as a mixture of Erlang or exponential branches, if it can be shown to be one."""
    if isinstance(model, HyperExponential):
        return model
    try:
        source = Source(model, "recognising structure")
        if isinstance(model, HyperErlang):
            host = source.model
            return model if max(host.orders) > 1 else HyperExponential(host.probs, host.rates)
        return _mixture_of(source)
    except ConversionError:
        return None


def _mixture_of(source: Source) -> Mixture:
    form = source.form
    if form and form.is_erlang_mixture():
        return cast(Mixture, as_model(form))
    return _by_counting_jumps(source) or source.from_a_reading(partial(_by_fractions, source))


def _by_counting_jumps(source: Source) -> Mixture | None:
    """Where no path has a cycle or changes its rate, only its number of jumps matters."""
    alpha, _, A, exits = source.chain
    if source.acyclic_order is None or len(alpha) > MAX_SIZE:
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
    probs = source.with_same_mass(np.array(list(branches.values())))
    return verified(
        source, partial(erlang_mixture, probs, *map(np.array, zip(*branches, strict=True)))
    )


def _by_fractions(source: Source, law: Rational) -> Mixture:
    """The weights of the branches are the transform's partial fractions."""
    if not any(pole.frequency for pole in law.poles):
        form = parallel_form(law, grouped(choose_blocks(law, 0, 0)))
        # Between close rates the input's rounding grows into small weights of either sign.
        noise = 100 * max(-form.alpha.min(), 0)
        if noise <= _LARGEST_NOISE:
            form = form.without_entries_below(noise)
            form = form._replace(alpha=source.with_same_mass(form.alpha))
            return cast(Mixture, verified(source, partial(as_model, form)))
    raise impossible("the law is no mixture of Erlang laws")
