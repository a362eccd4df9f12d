"""Models with known answers: mpmath at 60 digits up to 12 phases, SciPy beyond."""

import json
from pathlib import Path

import phjax

_CASES = json.loads(Path(__file__).with_name("cases.json").read_text())
DISTRIBUTIONS = _CASES["distributions"]
PROCESSES = _CASES["processes"]
INVALID = _CASES["invalid"]
PHASE_TYPES = [name for name, case in DISTRIBUTIONS.items() if case["kind"] != "MatrixExponential"]
MATRIX_EXPONENTIALS = [name for name in DISTRIBUTIONS if name not in PHASE_TYPES]


def build(name):
    case = {**DISTRIBUTIONS, **PROCESSES, **INVALID}[name]
    return getattr(phjax, case["kind"])(*case.get("matrices", ()), **case.get("args", {}))
