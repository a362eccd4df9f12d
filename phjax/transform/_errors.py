"""The one exception of this package, and its three reasons."""

from phjax._errors import Unsupported


class ConversionError(Unsupported):
    """A law cannot be put in the form asked for.

    The message starts with the reason: "impossible", "too large" or "too ill-conditioned".
    """

    __module__ = "phjax.transform"  # the name that pickles hold


_ALTERNATIVE = "phjax.sample and phjax.prepare draw from the model as it is."


def impossible(why: str) -> ConversionError:
    return ConversionError(f"impossible: {why}. {_ALTERNATIVE}")


def too_large(why: str) -> ConversionError:
    return ConversionError(f"too large: {why}. {_ALTERNATIVE}")


def ill_conditioned(why: str) -> ConversionError:
    return ConversionError(f"too ill-conditioned: {why}. {_ALTERNATIVE}")
