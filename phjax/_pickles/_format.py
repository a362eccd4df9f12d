"""The fields that are stored under each tag. Lines may be added, but never changed."""

from typing import Any, ClassVar

FIELDS = {
    tag: tuple(names.split())
    for tag, names in {
        "Arrivals": "intervals marks state",
        "PathState": "vector counter doubt",
        "Cost": "steps uniforms logs exps acceptance worst_uniforms worst_logs",
        "Words": "high low",
        "Choices": "ends guide halvings",
        "Walk": "successors mean_stays steps_a_round",
        "Branches": "starts orders mean_stays",
        "Stages": "starts mean_stays",
        "Routes": "choice firsts lengths mean_stays",
        "Blocks": "orders ends entries loop_rates mean_stays",
        "Rejection": "starts blocks ladders",
        "Table": "borders origins offsets bases shift coefficients support errors",
        "Ladder": "alpha atom step series rungs height",
        "Rung": "matrix exponent absorbed",
        "SearchTable": "level vectors rising",
        "Span": "start end width inner",
        "Flat": "span",
        "CutExponential": "span mean shape log_rate",
        "CutWeibull": "span mean shape log_rate",
        "CutNormal": "span loc scale sides",
        "CutGamma": "span mean shape log_factorial mirrored",
        "Knots": "x lower upper masses ranks",
        "ErlangMixture": "atom probs rates orders",
        "LadderQuantile": "ladder top",
        "Quantile": "law",
        "Halvings": "starts halves digits",
        "Aliases": "high low",
        "DigitGroups": "tables",
        "RewardWalk": "successors targets earnings groups_a_round",
        "Window": "origin start end limits log_below log_above log_mass",
        "MappedQuantile": "window inverse",
        "SolvedQuantile": "window law",
        # Only version 0.1.0 stored the rest.
        "BareFlat": "",
        "BareExponential": "shape log_rate",
        "BareWeibull": "shape log_rate",
        "BareNormal": "loc scale sides",
        "BareGamma": "shape log_factorial mirrored",
        "BareKnots": "x lower upper",
        "IntervalQuantile": "law span",
        "TabulatedQuantile": "knots ranks masses",
        "ModelQuantile": "model",
    }.items()
}


class StandIn(tuple[Any, ...]):
    """In a pickle of version 0.1.0, the fields of a tag in their order; or a function's tag."""

    tag: ClassVar[str]

    def __new__(cls, *parts: Any) -> Any:
        if cls.tag != "PathState":
            return super().__new__(cls, parts)
        # Users hold this one by itself, so nothing around it would convert it later.
        from phjax._pickles._parts import rebuild, store

        return rebuild(store(super().__new__(cls, parts)))
