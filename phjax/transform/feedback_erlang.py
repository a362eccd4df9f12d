"""The Hyper-FE and Hypo-FE forms: a Markovian generator under a signed initial vector.

After Horvath and Telek, "Acceptance-rejection methods for generating random variates from matrix
exponential distributions and rational arrival processes".
"""

from collections.abc import Iterator
from functools import partial

import numpy as np

from phjax.models import Distribution, MatrixExponential
from phjax.models.matrix import LARGEST_DENSE
from phjax.transform.blocks import BlockForm
from phjax.transform.canonical import markovian_chain
from phjax.transform.errors import ConversionError, ill_conditioned, too_large
from phjax.transform.expansion import choose_blocks, parallel_form, series_form
from phjax.transform.rational import Rational
from phjax.transform.source import Source
from phjax.transform.verify import verified_form

__all__ = ["BlockForm", "block_form", "to_hyper_fe", "to_hypo_fe"]

# The paper's blocks are the smallest that absorb at all. One that barely does has a slow
# eigenvalue of its own, which the initial vector must cancel; larger blocks mend that.
_MARGINS = (0.01, 0.3, 0.6, 0.8)
# Poles side by side get weights that grow as their distance shrinks; in one chain they do not.
_CLOSENESS = (0.0, 1e-4, 1e-2, 0.1)
_GOOD_ACCEPTANCE = 0.01
_LEAST_ACCEPTANCE = 1e-9


def to_hyper_fe(model: Distribution) -> MatrixExponential:
    """The law over Feedback-Erlang blocks side by side, one chain for each eigenvalue."""
    return _dense(block_form(model, series=False))


def to_hypo_fe(model: Distribution) -> MatrixExponential:
    """The law over Feedback-Erlang blocks in series, ordered for the best acceptance rate."""
    return _dense(block_form(model, series=True))


def _dense(form: BlockForm) -> MatrixExponential:
    if len(form.alpha) > LARGEST_DENSE:
        raise too_large(f"{len(form.alpha)} phases; a dense matrix may have {LARGEST_DENSE}")
    return MatrixExponential(form.alpha, form.generator())


def block_form(model: Distribution, series: bool) -> BlockForm:
    """The verified Hypo-FE form if `series`, else the Hyper-FE form, with no dense matrix."""
    source = Source(model, "to_hypo_fe" if series else "to_hyper_fe")
    form = markovian_chain(source) if series else _own_branches(source)
    return form or source.from_a_reading(partial(_from_poles, source, series))


def _own_branches(source: Source) -> BlockForm | None:
    """The model's blocks, if each of its chains repeats one block."""
    form = source.form
    if form is None:
        return None
    changes = np.diff([form.orders, form.rates, form.feedback]).any(axis=0)
    return None if (changes & ~form.ends[:-1]).any() else form


def _from_poles(source: Source, series: bool, law: Rational) -> BlockForm:
    """The paper's form if it accepts well enough, or else the best of the variants."""
    refusal = ill_conditioned(
        f"the initial vector cancels so far that under {_LEAST_ACCEPTANCE:g} of the proposals "
        "would be accepted; try the other Feedback-Erlang form"
    )
    for form in _promising_first(_variants(law, series)):
        try:
            return verified_form(source, form)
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


def _variants(law: Rational, series: bool) -> Iterator[BlockForm]:
    seen_blocks, seen_forms = [], set()
    for margin in _MARGINS:
        try:
            blocks = choose_blocks(law, 0.0, margin)
        except ConversionError:
            if not seen_blocks:
                raise
            return
        if blocks in seen_blocks:
            continue
        seen_blocks.append(blocks)
        if series:
            yield series_form(law, blocks, search=True)
            continue
        for closeness in _CLOSENESS:
            form = parallel_form(law, blocks, closeness)
            if form.alpha.tobytes() not in seen_forms:
                seen_forms.add(form.alpha.tobytes())
                yield form
