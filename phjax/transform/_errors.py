"""The one exception of this package, and its three reasons."""

from phjax._errors import Unsupported


class ConversionError(Unsupported):
    """A law cannot be put in the form asked for. It can still be sampled as it is.

    This is a `ValueError`. Its message starts with the reason: "impossible" if no such form exists,
    "too large" past a limit on the phases, or "too ill-conditioned" if the result would be another
    law once rounded to float64.

    Example:
        >>> import phjax
        >>> A = [[-1, 0.9, 0.1], [1.5, -2, 0.5], [2.5, 0, -3]]
        >>> law = phjax.PhaseType([0.7, 0.1, 0.2], A)
        >>> try:
        ...     phjax.transform.to_acyclic(law)
        ... except phjax.transform.ConversionError as error:
        ...     print(str(error).split(":")[0])
        impossible
    """

    __module__ = "phjax.transform"  # the name that pickles hold


_ALTERNATIVE = "phjax.sample and phjax.prepare draw from the model as it is."


def impossible(why: str) -> ConversionError:
    return ConversionError(f"impossible: {why}. {_ALTERNATIVE}")


def too_large(why: str) -> ConversionError:
    return ConversionError(f"too large: {why}. {_ALTERNATIVE}")


def ill_conditioned(why: str) -> ConversionError:
    return ConversionError(f"too ill-conditioned: {why}. {_ALTERNATIVE}")
