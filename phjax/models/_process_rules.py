"""What makes the arguments of an arrival process valid."""

from collections.abc import Iterator, Sequence

import numpy as np

from phjax._arrays import Array, ArrayInput, abs, namespace
from phjax._errors import Refusal, WrongShape
from phjax.models._phase_type import sub_generator
from phjax.models._rounding import MOST_PRINTED, PRINTED, rounding_hint, within_rounding
from phjax.models._rules import Rule, finite, real_array

LARGEST_PROCESS = 1024
MOST_MARKS = 1024
MOST_ENTRIES = 2**22
# Past this many, the matrices are checked as one array, which compiles sooner.
_NAMED = 16


def stacked(letter: str, matrices: Sequence[ArrayInput]) -> Array:
    """The matrices as one array of shape (K + 1, size, size)."""
    if len(matrices) < 2:
        raise Refusal(
            f"a process needs {letter}0 and {letter}1 at least, each as an argument of its own; "
            f"got {len(matrices)}. Unpack a list with *matrices"
        )
    arrays = []
    for k, matrix in enumerate(matrices):
        try:
            arrays.append(real_array(f"{letter}{k}", matrix, 2))
        except WrongShape as error:
            raise WrongShape(str(error), ". An initial vector is passed as initial=") from None
    size = len(arrays[0])
    for k, array in enumerate(arrays):
        if array.shape != (size, size):
            raise Refusal(
                f"{letter}{k} has shape {array.shape}; every matrix must be square, {size} by "
                f"{size} as the rows of {letter}0 say"
            )
    if (
        size > LARGEST_PROCESS
        or len(arrays) > MOST_MARKS + 1
        or len(arrays) * size**2 > MOST_ENTRIES
    ):
        raise Refusal(
            f"got {len(arrays)} matrices of {size} phases; the limits are {LARGEST_PROCESS} "
            f"phases, {MOST_MARKS} marks and {MOST_ENTRIES} entries in all. Draw the parts of a "
            "superposition one by one, and independent intervals or batch sizes apart"
        )
    return namespace(arrays).stack(arrays)


def markovian_matrices(_: str, matrices: Array) -> Iterator[Rule]:
    yield from sub_generator("D0", matrices[0])
    for name, rates in _arriving("D", matrices):
        yield from finite(name, rates)
        message = "{at} is {value}; a rate cannot be negative. RationalArrivalProcess takes signs"
        yield Rule(rates >= 0, rates, name + message)
    yield _balance("D", matrices)


def rational_matrices(_: str, matrices: Array) -> Iterator[Rule]:
    for name, entries in [("H0", matrices[0]), *_arriving("H", matrices)]:
        yield from finite(name, entries)
    yield _balance("H", matrices)


def _arriving(letter: str, matrices: Array) -> list[tuple[str, Array]]:
    if namespace(matrices) is not np and len(matrices) > _NAMED:
        return [("matrices[1:]", matrices[1:])]
    return [(f"{letter}{k}", matrices[k]) for k in range(1, len(matrices))]


def _balance(letter: str, matrices: Array) -> Rule:
    rows, sums = matrices.swapaxes(0, 1).reshape(matrices.shape[1], -1), matrices.sum((0, 2))
    sizes = abs(matrices / 2).sum((0, 2))
    ok = within_rounding(rows, sums, sizes)

    def cause() -> str:
        columns = abs(matrices.sum((0, 1))) / abs(matrices / 2).sum((0, 1))
        hint = rounding_hint(rows[~ok], sums[~ok])
        nearer = columns.max() < 0.1 * (abs(sums[~ok]) / sizes[~ok]).max()
        if nearer and columns.max() <= (PRINTED if hint else MOST_PRINTED):
            return ". The columns do: are the matrices transposed?"
        return hint or (
            f". The diagonal of {letter}0 is minus the sum of the row's other entries in all "
            "the matrices"
        )

    last = len(matrices) - 1
    return Rule(
        ok,
        sums,
        f"row {{at}} of {letter}0 + {'... + ' * (last > 1)}{letter}{last} sums to {{value}}; "
        "every row must sum to 0",
        cause,
    )


def initial_weights(_: str, initial: Array) -> Iterator[Rule]:
    yield from finite("initial", initial)
    total = initial.sum()
    rounding = 2 * float(np.finfo(initial.dtype).eps) * abs(initial).sum()
    message = "initial sums to {value}, and must sum to 1; divide it by its sum"
    ok = (abs(total - 1) <= PRINTED + rounding) | within_rounding(initial, total - 1, 1.0)
    yield Rule(ok, total, message, lambda: rounding_hint(initial, total - 1))


def initial_probabilities(name: str, initial: Array) -> Iterator[Rule]:
    yield from initial_weights(name, initial)
    message = "initial{at} is {value}; a probability cannot be negative"
    yield Rule(initial >= 0, initial, message)
