"""Model files: the class's name and its arguments, as JSON."""

import difflib
import inspect
import json
import os
from collections.abc import Collection
from contextlib import suppress
from importlib import import_module
from typing import Any

import numpy as np

from phjax._errors import Refusal
from phjax.files import _json
from phjax.files._atomic import replacing
from phjax.files._cells import quoted
from phjax.files._source import MIB, PathOrFile, decode, naming, read_bytes

FORMAT = 1
MAX_MODEL_BYTES = 128 * MIB

# A file can name these classes and nothing else.
KINDS = {
    "PhaseType": "models",
    "HyperExponential": "models",
    "HyperErlang": "models",
    "Acyclic": "models",
    "Monocyclic": "models",
    "Coxian": "models",
    "GeneralizedCox": "models",
    "MatrixExponential": "models",
    "DiscretePhaseType": "models",
    "MultivariatePhaseType": "models",
    "MarkovArrivalProcess": "models",
    "RationalArrivalProcess": "models",
    "Truncated": "models",
    "Uniform": "bounded",
    "Exponential": "bounded",
    "Normal": "bounded",
    "Gamma": "bounded",
    "Weibull": "bounded",
    "Tabulated": "bounded",
}
_SCALARS = ("low", "high", "mean", "loc", "scale", "shape", "offset", "nearest")
# JSON has no infinity, so a bound may be one of these strings.
_ENDLESS = ("-inf", "inf")
# What a file may change: the chance of any course of the chain, and the atom relative to itself.
_LARGEST_CHANGE, _LARGEST_ATOM_CHANGE = 1e-7, 1e-4
_RAGGED = ("GeneralizedCox", "rates")


def save(model: Any, path: str | os.PathLike[str]) -> None:
    """Write a law or a process to a JSON file, with its class and its arguments.

    Every digit is kept, so the loaded model gives the same samples for a key. A file that was at
    `path` stays as it was unless the whole new one is written.

    Args:
        model: One law or process with concrete parameters.
        path: Where to write.

    Raises:
        ValueError: For a batch, a sampler, a file of over 128 MiB, or a composed law whose atom or
            exit rates are too small for its arguments to hold.
        OSError: If the file cannot be written.

    Example:
        >>> import phjax
        >>> import tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     phjax.save(phjax.HyperExponential([0.5, 0.5], [1, 2]), f"{folder}/model.json")
        ...     phjax.load(f"{folder}/model.json")
        HyperExponential(probs=[0.5, 0.5], rates=[1, 2])
    """
    content = model_text(model).encode()
    with replacing(path) as file:
        file.write(content)


def load(path: PathOrFile) -> Any:
    """Read a model from a JSON file that `save` or a person wrote. No code in it is run.

    The file holds `"kind"`, the name of a class, and that class's arguments by name. A process has
    `"matrices"`, and an infinite bound is the string `"inf"` or `"-inf"`.

    Args:
        path: A path, or a file opened in binary mode.

    Returns:
        The law or the process, validated as by its constructor.

    Raises:
        ValueError: For an unknown kind or field, a newer format, an invalid model, or a file of
            over 128 MiB.
        OSError: If the file cannot be read.

    Example:
        >>> import phjax
        >>> import io
        >>> phjax.load(io.BytesIO(b'{"kind": "Acyclic", "alpha": [1, 0], "rates": [1, 2]}'))
        Acyclic(alpha=[1, 0], rates=[1, 2])
    """
    with naming(path):
        data = read_bytes(path, MAX_MODEL_BYTES, "is this a model file?")
        return _from_fields(_json.parse(decode(data)))


def model_text(model: Any) -> str:
    text = _json.layout(model_fields(model)) + "\n"
    if len(text) > MAX_MODEL_BYTES:
        raise Refusal(
            f"the model would take {len(text) // MIB} MiB, and the limit of a model file is "
            f"{MAX_MODEL_BYTES // MIB} MiB; keep its arrays with numpy.savez"
        )
    return text


def model_fields(model: Any) -> dict[str, Any]:
    from phjax.models._lowering import arguments_of, host_form

    kind = type(model).__name__
    if kind not in KINDS or type(model) is not _class_of(kind):
        raise Refusal(
            f"model must be one of phjax's distributions or processes; got {kind}. "
            "The order is save(model, path), and a Sampler is made again by phjax.prepare"
        )
    host_form(model, "saving")
    arguments = {name: value for name, value in arguments_of(model).items() if value is not None}
    fields = {"format": FORMAT, "kind": kind} | {k: _plain(v) for k, v in arguments.items()}
    # Precision is part of a model: it decides whether a sum a rounding short of 1 leaves an atom.
    if narrow := [name for name, value in arguments.items() if _is_float32(value)]:
        fields["float32"] = narrow
        _check_same_law(model, fields)
    else:
        _check_nothing_lost(model, fields)
    return fields


def _check_same_law(model: Any, fields: dict[str, Any]) -> None:
    """A model that came out of `jit` may know more digits than its float32 arguments hold."""
    try:
        rebuilt = _from_fields(fields)
        if not hasattr(model, "mean") or np.allclose(model.mean(), rebuilt.mean(), 1e-4, 0):
            return
    except Refusal:
        pass
    raise Refusal(
        "rounding to float32, as jit does, has taken digits that this model depends on; "
        "save the model that went into jit"
    )


def _check_nothing_lost(model: Any, fields: dict[str, Any]) -> None:
    """A composed law knows its atom and exit rates. A file holds them only as what sums lack."""
    from phjax.models._lowering import host_form
    from phjax.models._matrix import MatrixLaw
    from phjax.models._phase_type import DenseLaw

    if not isinstance(law := host_form(model), MatrixLaw):
        return
    lost = "an exit rate that is too small beside the other rates of its phase"
    with suppress(Refusal):
        stored, change = host_form(_from_fields(fields)), 0.0
        if isinstance(law, DenseLaw) and (errors := abs(stored.exits - law.exits)).any():
            times = np.abs(law.occupancy())
            change = np.max(times @ errors, where=np.abs(law.alpha) @ times > 0, initial=0)
        if change <= _LARGEST_CHANGE:
            if law.atom == 0 or abs(stored.atom / law.atom - 1) <= _LARGEST_ATOM_CHANGE:
                return
            lost = f"an atom at zero of {law.atom:.3g}, which is too small beside 1"
    raise Refusal(
        f"this law has {lost} for a file to hold it; pickle the law, or save those that it was "
        "made from"
    )


def _plain(value: Any) -> Any:
    if isinstance(value, tuple | list):
        return [_plain(item) for item in value]
    if type(value).__name__ in KINDS:
        return model_fields(value)
    plain = np.asarray(value).tolist()
    return str(plain) if plain in (-np.inf, np.inf) else plain


def _is_float32(value: Any) -> bool:
    if isinstance(value, tuple | list):
        return any(map(_is_float32, value))
    return getattr(value, "dtype", None) == np.float32


def _class_of(kind: str) -> Any:
    return getattr(import_module(f"phjax.{KINDS[kind]}"), kind)


def _unknown(what: str, name: str, known: Collection[str]) -> Refusal:
    by_lower = {option.lower(): option for option in known}
    close = difflib.get_close_matches(name[:100].lower(), by_lower, 1)
    advice = f"did you mean {by_lower[close[0]]!r}?" if close else f"expected {', '.join(known)}"
    return Refusal(f"unknown {what} {quoted(name)}; {advice}")


def _shown(value: Any) -> str:
    return json.dumps(value, ensure_ascii=False)[:40]


def _unboxed(value: Any) -> Any:
    """R's jsonlite writes a single value as a list of one."""
    return value[0] if isinstance(value, list) and len(value) == 1 else value


def _kind_of(fields: Any) -> str:
    if not isinstance(fields, dict):
        raise Refusal('a model file holds one object, such as {"kind": "PhaseType", ...}')
    version = _unboxed(fields.get("format", FORMAT))
    if type(version) in (int, float) and version > FORMAT:
        raise Refusal(f"format {version} is newer than this phjax reads ({FORMAT}); upgrade it")
    if type(version) not in (int, float) or version != FORMAT:
        raise Refusal(f"format is {_shown(version)}; it must be the number {FORMAT}")
    if "kind" not in fields:
        found = ", ".join(map(quoted, list(fields)[:8])) or "none"
        raise Refusal(f"the field 'kind' is missing (found: {found}); it names the class")
    kind = _unboxed(fields["kind"])
    if not isinstance(kind, str) or kind not in KINDS:
        raise _unknown("kind", kind if isinstance(kind, str) else _shown(kind), KINDS)
    return kind


def _from_fields(fields: Any) -> Any:
    kind = _kind_of(fields)
    build = _class_of(kind)
    parameters = inspect.signature(build).parameters
    for name in fields:
        if name not in (*parameters, "format", "kind", "float32"):
            raise _unknown(f"{kind} field", name, [*parameters, "format", "kind"])
    narrow = fields.get("float32", [])
    if not isinstance(narrow, list) or not all(name in list(parameters) for name in narrow):
        raise Refusal(f"float32 is {_shown(narrow)}; it must list some of {list(parameters)}")

    positional, named = [], {}
    for name, parameter in parameters.items():
        if name not in fields:
            if parameter.default is parameter.empty:
                raise Refusal(f"the field {name!r} is missing; a {kind} needs it")
            continue
        value, is_many = fields[name], parameter.kind == parameter.VAR_POSITIONAL
        if name in _SCALARS:
            value = _unboxed(value)
        if name in ("low", "high") and value in _ENDLESS:
            value = float(value)
        if name == "law":
            named[name] = _inner_law(value)
            continue
        if not (isinstance(parameter.default, bool) or value is parameter.default is None):
            _check_numbers(name, value)
        if is_many and not isinstance(value, list):
            raise Refusal(f"{name} is {_shown(value)}; it must be a list of matrices")
        if name in narrow:
            value = _narrowed(value, (is_many or (kind, name) == _RAGGED))
        if is_many:
            positional = value
        else:
            named[name] = value
    return build(*positional, **named)


def _inner_law(fields: Any) -> Any:
    try:
        return _from_fields(fields)
    except Refusal as error:
        raise Refusal(f"in law: {error}") from None


def _narrowed(value: Any, in_parts: bool) -> Any:
    """As float32 if that loses nothing, which an edit by hand may have changed."""
    if in_parts and isinstance(value, list):
        return [_narrowed(part, False) for part in value]
    try:
        with np.errstate(all="ignore"):
            narrow = np.array(value, np.float32)
    except ValueError:  # Ragged; the model will say so.
        return value
    return narrow if narrow.tolist() == value else value


def _check_numbers(name: str, value: Any) -> None:
    if isinstance(value, list):
        if not set(map(type, value)) <= {int, float}:
            for i, item in enumerate(value):
                _check_numbers(f"{name}[{i}]", item)
    elif type(value) not in (int, float):
        advice = ", without quotes" if isinstance(value, str) else ""
        raise Refusal(f"{name} is {_shown(value)}; it must be a number{advice}")
