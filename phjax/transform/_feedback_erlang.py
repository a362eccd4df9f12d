"""The Hyper-FE and Hypo-FE forms: a Markovian generator under a signed initial vector.

After Horvath and Telek, "Acceptance-rejection methods for generating random variates from matrix
exponential distributions and rational arrival processes".
"""

from collections.abc import Iterator
from functools import partial

import numpy as np

from phjax._cache import cached
from phjax.models import Distribution, MatrixExponential
from phjax.models._matrix import MatrixLaw
from phjax.transform._blocks import BlockForm
from phjax.transform._canonical import markovian_chain
from phjax.transform._errors import ConversionError, ill_conditioned
from phjax.transform._expansion import block_choices, grouped, parallel_form, series_form
from phjax.transform._rational import Rational
from phjax.transform._representation import (
    Representation,
    check_dense,
    law_to_convert,
    representation_of,
    rounded,
)
from phjax.transform._verify import verified, verified_form

# The paper's blocks are the smallest that absorb at all. One that barely does has a slow
# eigenvalue of its own, which the initial vector must cancel; larger blocks mend that.
MARGINS = (0.01, 0.3, 0.6, 0.8)
# Poles side by side get weights that grow as their distance shrinks; in one chain they do not.
_CLOSENESS = (0.0, 1e-4, 1e-2, 0.1)
_GOOD_ACCEPTANCE = 0.01
_LEAST_ACCEPTANCE = 1e-9
_VERIFICATION_WORK = 50_000  # matrix entries of the forms that failed


def to_hyper_fe(model: Distribution) -> MatrixExponential:
    """Write a law over Feedback-Erlang blocks side by side, one chain for each eigenvalue.

    This is the form that the method "hyper_fe" draws from by acceptance and rejection, after
    Horvath and Telek. It exists also for laws that are not phase-type.

    Args:
        model: One concrete phase-type or matrix-exponential law, of up to 128 phases.

    Returns:
        A `MatrixExponential` whose `A` is Markovian and whose `alpha` may have negative entries.
        The share of tries that a sampler accepts is 1 over the sum of the positive ones.

    Raises:
        ConversionError: If the form would have over 2,048 phases, would accept under 1e-9 of its
            tries, or is another law once rounded.

    Example:
        >>> import numpy as np, phjax
        >>> A = [[-2, 0, 0], [0, -3, 1], [0, -1, -3]]
        >>> law = phjax.MatrixExponential([7.69231, -6.69231, 0], A)
        >>> alpha = np.asarray(phjax.transform.to_hyper_fe(law).alpha)
        >>> round(float(1 / alpha[alpha > 0].sum()), 3)
        0.092
    """
    return _dense(model, series=False)


def to_hypo_fe(model: Distribution) -> MatrixExponential:
    """Write a law over Feedback-Erlang blocks in series, ordered for the best acceptance rate.

    This is the form that the method "hypo_fe" draws from by acceptance and rejection, after Horvath
    and Telek. It exists also for laws that are not phase-type. Every order of up to six blocks is
    tried, and for more blocks local changes of order.

    Args:
        model: One concrete phase-type or matrix-exponential law, of up to 128 phases.

    Returns:
        A `MatrixExponential` whose `A` is Markovian and whose `alpha` may have negative entries.
        The share of tries that a sampler accepts is 1 over the sum of the positive ones.

    Raises:
        ConversionError: If the form would have over 2,048 phases, would accept under 1e-9 of its
            tries, or is another law once rounded.

    Example:
        >>> import numpy as np, phjax
        >>> A = [[-2, 0, 0], [0, -3, 1], [0, -1, -3]]
        >>> law = phjax.MatrixExponential([7.69231, -6.69231, 0], A)
        >>> alpha = np.asarray(phjax.transform.to_hypo_fe(law).alpha)
        >>> round(float(1 / alpha[alpha > 0].sum()), 3)
        0.233
    """
    return _dense(model, series=True)


def _dense(model: Distribution, series: bool) -> MatrixExponential:
    law = law_to_convert(model, "to_hypo_fe" if series else "to_hyper_fe")
    form = block_form(law, series)
    check_dense(len(form.alpha))
    build = partial(MatrixExponential, form.alpha, form.generator())
    # A matrix holds 1 - feedback only as a row sum, which loses digits when it is small.
    if form.feedback.max() > 0.999:
        return verified(representation_of(law), build)
    return rounded(build)


@cached
def block_form(law: MatrixLaw, series: bool) -> BlockForm:
    """The verified Hypo-FE form if `series`, else the Hyper-FE form, with no dense matrix."""
    given = representation_of(law)
    form = markovian_chain(given) if series else _own_branches(given)
    return form or given.from_transform(partial(_from_poles, given, series))


def _own_branches(given: Representation) -> BlockForm | None:
    """The model's blocks, if each of its chains repeats one block."""
    form = given.blocks
    if form is None:
        return None
    changes = np.diff([form.orders, form.rates, form.feedback]).any(axis=0)
    return None if (changes & ~form.ends[:-1]).any() else form


def _from_poles(given: Representation, series: bool, law: Rational) -> BlockForm:
    """The paper's form if it accepts well enough, or else the best of the variants."""
    refusal = ill_conditioned(
        f"the initial vector cancels so far that under {_LEAST_ACCEPTANCE:g} of the proposals "
        "would be accepted; try the other Feedback-Erlang form"
    )
    work = 0
    for form in _promising_first(_variants(law, series, given.is_markovian)):
        if work > _VERIFICATION_WORK:
            break
        work += len(form.alpha) ** 2
        try:
            return verified_form(given, form)
        except ConversionError as error:
            refusal = error
    raise refusal


def _promising_first(forms: Iterator[BlockForm]) -> Iterator[BlockForm]:
    poor = []
    for form in forms:
        if form.acceptance() >= _GOOD_ACCEPTANCE:
            yield form
        elif form.acceptance() >= _LEAST_ACCEPTANCE:
            poor.append(form)
    yield from sorted(poor, key=BlockForm.acceptance, reverse=True)[:3]


def _variants(law: Rational, series: bool, markovian: bool) -> Iterator[BlockForm]:
    """A Markovian model may hold a whole block, which is then taken over as it is."""
    seen = []
    options = [(MARGINS[0], markovian), *((margin, False) for margin in MARGINS)]
    for blocks in block_choices(law, 0.0, options):
        if series:
            yield series_form(law, blocks, search=True)
            continue
        for groups in (grouped(blocks, closeness) for closeness in _CLOSENESS):
            if groups not in seen:
                seen.append(groups)
                yield parallel_form(law, groups)
