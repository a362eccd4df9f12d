"""JSON with limits on what is read, and a layout that a person can edit."""

import json
import re
from typing import Any

import numpy as np

from phjax._errors import Refusal
from phjax.files._cells import quoted

MAX_NESTING = 8

_STRING = re.compile(r'"(?:[^"\\]++|\\.)*+"?')
_HINTS = {
    r"//|/\*|#": "JSON has no comments",
    r"```": "remove the code fence",
    r",\s*[\]}]": "remove the comma after the last item",
    r"['\u2018\u201c\u201d]": 'use plain double quotes (")',
    r"[\[, -]\.\d": "write 0.5, not .5",
}


def parse(text: str) -> Any:
    if not text.strip():
        raise Refusal("the file is empty")
    codes = np.frombuffer(_STRING.sub("", text).encode(errors="replace"), np.uint8)
    brackets = codes[np.isin(codes, list(b"[]{}"), kind="table")]
    steps = np.where(np.isin(brackets, list(b"[{")), np.int8(1), np.int8(-1))
    # The depth moves by ones, so it passes the limit before eight bits can wrap round.
    if steps.cumsum(dtype=np.int8).max(initial=0) > MAX_NESTING:
        raise Refusal(f"brackets nest deeper than the limit of {MAX_NESTING}; a model needs 4")
    try:
        return json.loads(text, object_pairs_hook=_without_repeats, parse_int=_integer)
    except json.JSONDecodeError as error:
        near = text[max(error.pos - 20, 0) : error.pos + 20]
        hints = [f"; {hint}" for pattern, hint in _HINTS.items() if re.search(pattern, near)]
        raise Refusal(
            f"line {error.lineno}, column {error.colno}: this is not JSON "
            f"({error.msg}, near {quoted(' '.join(near.split()))}){''.join(hints[:1])}"
        ) from None


def _integer(digits: str) -> int | float:
    return int(digits) if len(digits) < 16 else float(digits)


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    fields: dict[str, Any] = {}
    for name, value in pairs:
        if name in fields:
            raise Refusal(f"the field {quoted(name)} is given twice")
        fields[name] = value
    return fields


def layout(value: Any, indent: str = "") -> str:
    """One field, or one row of a matrix, a line."""
    inner = indent + "  "
    if isinstance(value, dict):
        ends, items = "{}", [f"{json.dumps(k)}: {layout(v, inner)}" for k, v in value.items()]
    elif isinstance(value, list) and value and isinstance(value[0], list | dict):
        ends, items = "[]", [layout(item, inner) for item in value]
    else:
        return json.dumps(value, allow_nan=False)
    return f"{ends[0]}\n{inner}" + f",\n{inner}".join(items) + f"\n{indent}{ends[1]}"
