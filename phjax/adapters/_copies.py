"""Other libraries copy what they are given, and the copies must differ a little."""

import copy
from typing import Any, TypeVar

Adapter = TypeVar("Adapter")


def copy_with(adapter: Adapter, **attributes: Any) -> Adapter:
    """A shallow copy, with these attributes replaced."""
    twin = copy.copy(adapter)
    vars(twin).update(attributes)
    return twin
