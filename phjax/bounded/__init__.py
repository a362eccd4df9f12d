"""Laws on an interval, after Hummel and Weiss's report "Random Generators".

Each is a `Distribution`, so `phjax.sample` and `phjax.prepare` draw from it. `low`, `high`, `mean`
and `loc` describe a draw before `offset` is added to it.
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
    """Build the family called `name`, in any letter case, from that family's arguments."""
    family = _FAMILIES.get(name.lower()) if isinstance(name, str) else None
    if family is None:
        raise Refusal(f"name is {name!r}; it must be one of {', '.join(_FAMILIES)}")
    return family(*args, **kwargs)
