"""The acyclic (Cumani) and the monocyclic (Mocanu and Commault) form."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from phjax.models import Acyclic, Distribution, Monocyclic
from phjax.models._lowering import host_form
from phjax.transform._blocks import BlockForm
from phjax.transform._classes import as_acyclic, as_monocyclic
from phjax.transform._errors import ConversionError, ill_conditioned, impossible, too_large
from phjax.transform._expansion import block_choices, series_form
from phjax.transform._rational import Rational
from phjax.transform._representation import (
    MAX_SIZE,
    Representation,
    law_to_convert,
    representation_of,
)
from phjax.transform._tail import with_tail
from phjax.transform._verify import DEEPEST, verified_form

# The smallest blocks come first. Larger ones decay faster, so they need less of a tail.
# Each entry is the `margin` and `share` of `choose_blocks`.
_MARGINS = ((0.02, True), (0.02, False), (0.3, False), (0.6, False), (0.85, False))


def to_acyclic(model: Distribution) -> Acyclic:
    """Write a law as one chain of rising rates, the canonical form CF-1.

    Args:
        model: One concrete phase-type law whose Laplace transform has only real poles. That holds
            for every chain without cycles, and for some with them.

    Returns:
        An `Acyclic`. It may have more phases than the input, or fewer.

    Raises:
        ConversionError: If the law has complex poles or is not phase-type, the result would have
            over 1,024 phases, or an input with cycles has over 128.

    Example:
        >>> import phjax
        >>> phjax.transform.to_acyclic(phjax.HyperExponential([0.5, 0.5], [1, 2]))
        Acyclic(alpha=[0.25, 0.75], rates=[1, 2])
    """
    given = representation_of(law_to_convert(model, "to_acyclic"))
    form = _acyclic_chain(given) or given.from_transform(partial(_from_real_poles, given))
    return as_acyclic(form)


def to_monocyclic(model: Distribution) -> Monocyclic:
    """Write a law as a chain of Feedback-Erlang blocks, which is drawn in bounded time.

    A real pole of the Laplace transform becomes one phase, and a complex pair a block. If need be,
    an Erlang tail is added, by Mocanu and Commault's construction. The nearer the density comes to
    zero, the longer that tail.

    Args:
        model: One concrete law that is phase-type, of any class.

    Returns:
        A `Monocyclic`.

    Raises:
        ConversionError: If the law is not phase-type, the result would have over 1,024 phases, or
            an input with cycles has over 128.

    Example:
        >>> import phjax
        >>> A = [[-1, 0.9, 0.1], [1.5, -2, 0.5], [2.5, 0, -3]]
        >>> law = phjax.PhaseType([0.7, 0.1, 0.2], A)
        >>> phjax.transform.to_monocyclic(law).orders
        (1, 3)
    """
    given = representation_of(law_to_convert(model, "to_monocyclic"))
    form = markovian_chain(given) or given.from_transform(partial(_from_poles, given))
    return as_monocyclic(form)


def markovian_chain(given: Representation) -> BlockForm | None:
    """Blocks in series with a non-negative vector, where that takes no eigenvalues."""
    form = _own_chain(given)
    return form if form and form.feedback.any() else _acyclic_chain(given)


def _own_chain(given: Representation) -> BlockForm | None:
    form = given.blocks
    return form if form and form.ends.sum() == 1 and form.is_markovian() else None


def _acyclic_chain(given: Representation) -> BlockForm | None:
    form = _own_chain(given)
    if form and not form.feedback.any() and form.has_rising_rates():
        return form
    form = given.sorted_chain()
    return form and verified_form(given, form)


def _from_real_poles(given: Representation, law: Rational) -> BlockForm:
    for pole in law.poles:
        if pole.frequency:
            raise impossible(
                f"the law has the complex eigenvalue {-pole.rate():.6g}, and an acyclic chain has "
                "real ones only; try to_monocyclic"
            )
    return _from_poles(given, law)


def _from_poles(given: Representation, law: Rational) -> BlockForm:
    """The first chain that needs no tail, or else the shortest with one."""
    refusal, signed = None, []
    for form in signed_chains(law):
        if not form.is_markovian():
            signed.append(form)
            continue
        try:
            return verified_form(given, form)
        except ConversionError as error:
            refusal = error
    tailed: list[BlockForm] = []
    for form in signed:
        if longer := with_tail(form, len(tailed[-1].alpha) - 1 if tailed else MAX_SIZE):
            tailed.append(longer)
    for form in tailed[::-1][:2]:
        try:
            return verified_form(given, _rising(form))
        except ConversionError as error:
            refusal = error
    raise refusal or _why_no_tail(given)


def _rising(form: BlockForm) -> BlockForm:
    """A tail in front of faster phases may overtake some of them; CF-1 wants them in order."""
    if form.feedback.any() or form.has_rising_rates():
        return form
    return representation_of(host_form(as_acyclic(form))).sorted_chain() or form


def signed_chains(law: Rational) -> Iterator[BlockForm]:
    """Chains of ever larger blocks, none of which decays more slowly than the law itself."""
    slowest = min((float(p.decay) for p in law.poles if not p.frequency), default=np.inf)
    for pole in law.poles:
        if pole.frequency and float(pole.decay) <= slowest * (1 + 1e-12):
            raise impossible(
                f"the eigenvalue {-pole.rate():.6g} decays no faster than every real one, so the "
                "law is not phase-type; to_hyper_fe and to_hypo_fe take such laws"
            )
    return (series_form(law, blocks) for blocks in block_choices(law, slowest, _MARGINS))


def _why_no_tail(given: Representation) -> ConversionError:
    if not given.is_markovian and (x := _where_density_vanishes(given)):
        return impossible(
            f"the density touches zero near x = {x:.6g}, so the law is not phase-type; "
            "to_hyper_fe and to_hypo_fe take such laws"
        )
    return too_large(
        f"no Erlang tail makes the initial vector non-negative within {MAX_SIZE} phases; "
        "to_hypo_fe gives the same blocks with a signed one"
    )


def _where_density_vanishes(given: Representation) -> float | None:
    """The first dip of the density that falls to rounding level against its surroundings."""
    law = given.law
    end = law.quantile(np.ones(1), np.full(1, DEEPEST * law.start().sum()))[0]
    if not np.isfinite(end):
        raise ill_conditioned("the model's own quantiles cannot be found in float64")
    x = np.linspace(0, end, 4096)
    density = law.log_values(x)[0]
    dips = np.flatnonzero((density[1:-1] < density[:-2]) & (density[1:-1] <= density[2:]))
    for dip in dips[:8]:
        near = x[dip : dip + 3]
        for _ in range(4):
            points = np.linspace(near[0], near[-1], 65)
            values = law.log_values(points)[0]
            near = points[max(values.argmin() - 1, 0) : values.argmin() + 2]
        if values.min() < max(density[dip], density[dip + 2]) + np.log(1e-6):
            return float(near.mean())
    return None
