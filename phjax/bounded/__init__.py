"""Laws on an interval, for delays that must stay between two bounds and have a given mean.

Each is a `phjax.Distribution`, so it has `pdf`, `cdf`, `ppf` and the rest, and `phjax.sample` and
`phjax.prepare` draw from it. They have no phases, and so no `alpha`, `A` or `laplace`. Bounds,
means and offsets may be durations, which count in seconds. Float32 resolves about 1e-7 of a bound's
size, so a narrow interval far from zero needs float64.

The families are those of Hummel and Weiss's report "Random Generators". Unlike there, `mean` is the
mean after the law is cut off.
"""

from typing import Any

from phjax._errors import Refusal
from phjax.bounded._gamma import Gamma
from phjax.bounded._normal import Normal
from phjax.bounded._tabulated import Tabulated
from phjax.bounded._uniform import Uniform
from phjax.bounded._weibull import Exponential, Weibull
from phjax.models import Distribution

__all__ = ["Exponential", "Gamma", "Normal", "Tabulated", "Uniform", "Weibull", "by_name"]

_FAMILIES: dict[str, type[Distribution]] = {
    "uniform": Uniform,
    "exponential": Exponential,
    "normal": Normal,
    "gamma": Gamma,
    "weibull": Weibull,
    "tabulated": Tabulated,
    "generic": Tabulated,  # the report's name
}


def by_name(name: str, /, *args: Any, **kwargs: Any) -> Distribution:
    """Build a family that is chosen at run time, as from a configuration file.

    Args:
        name: "uniform", "exponential", "normal", "gamma", "weibull" or "tabulated" (also called
            "generic"), in any letter case.
        *args: That family's arguments.
        **kwargs: The same, by name.

    Returns:
        The law.

    Raises:
        ValueError: If the name is unknown, or the family refuses the arguments.

    Example:
        >>> import phjax
        >>> float(phjax.bounded.by_name("uniform", 0, 10, offset=0.5).mean())
        5.5
    """
    family = _FAMILIES.get(name.lower()) if isinstance(name, str) else None
    if family is None:
        raise Refusal(f"name is {name!r}; it must be one of {', '.join(_FAMILIES)}")
    return family(*args, **kwargs)
