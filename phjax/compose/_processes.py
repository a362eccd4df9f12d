"""Arrival processes from laws, from a modulating chain, and from other processes."""

import math
from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np

from phjax._arrays import Array, ArrayInput, Matrices, Matrix, Vector, abs, namespace
from phjax._errors import Refusal, Unsupported
from phjax.compose._derive import check_laws, derive
from phjax.models._distribution import MatrixDistribution
from phjax.models._lowering import batch_shape_of, nan_unless
from phjax.models._matrix import MarkovianLaw, MatrixLaw, generator
from phjax.models._process_forms import MarkovianProcess, Process, RationalProcess
from phjax.models._process_rules import LARGEST_PROCESS, MOST_ENTRIES
from phjax.models._processes import ArrivalProcess
from phjax.models._rounding import PRINTED, within_rounding
from phjax.models._rules import Rule, finite, holds, real_array


def renewal(law: MatrixDistribution) -> ArrivalProcess:
    """The process whose intervals are independent draws from `law`.

    Args:
        law: One phase-type or matrix-exponential law, with no atom at zero.

    Returns:
        A `MarkovArrivalProcess` for a phase-type law, and otherwise a `RationalArrivalProcess`.

    Raises:
        ValueError: If `law` has an atom, is a batch, or has more than 1024 phases.

    Example:
        >>> import phjax
        >>> float(phjax.compose.renewal(phjax.HyperErlang([1], [2], [8])).rate())
        4.0
    """
    check_laws([law], "law")
    if shape := batch_shape_of(law):
        raise Refusal(f"law is a batch of shape {shape}; pick one by its index, or use jax.vmap")
    _check_size(law.size, 1, "draw the intervals with phjax.sample")
    return derive(_renewal, [law])


def mmpp(Q: ArrayInput, rates: ArrayInput) -> ArrivalProcess:
    """The Markov-modulated Poisson process: arrivals at `rates[i]` while a chain is in phase i.

    Args:
        Q: The generator of the chain. Its rows sum to zero.
        rates: The arrival rate in each phase. Some may be zero.

    Returns:
        A `MarkovArrivalProcess`.

    Raises:
        ValueError: If `Q` is no generator with one stationary law, or a rate is negative.

    Example:
        >>> import phjax
        >>> float(phjax.compose.mmpp([[-0.1, 0.1], [0.05, -0.05]], [10, 1]).rate())
        4.0
    """
    Q, rates = real_array("Q", Q, 2), real_array("rates", rates, 1)
    if Q.shape != (len(rates), len(rates)):
        raise Refusal(f"Q has shape {Q.shape} and rates has {len(rates)} entries; they must agree")
    diagonal, sums = np.eye(len(Q), dtype=bool), Q.sum(-1)
    rules = [
        *finite("Q", Q),
        *finite("rates", rates),
        Rule((Q >= 0) | diagonal, Q, "Q{at} is {value}; a rate cannot be negative"),
        Rule(
            within_rounding(Q, sums, abs(Q / 2).sum(-1)),
            sums,
            "row {at} of Q sums to {value}, and must sum to 0. Is Q transposed, or is it D0?",
        ),
        Rule(rates >= 0, rates, "rates{at} is {value}; a rate cannot be negative"),
        Rule(rates.max() > 0, rates.max(), "rates are all zero, so nothing would arrive"),
    ]
    return derive(_mmpp, [], Q, _checked(rates, rules))


def superpose(*processes: ArrivalProcess) -> ArrivalProcess:
    """The arrivals of independent processes, merged into one stream.

    An arrival keeps its mark. To tell the sources apart, give each its own marks, with matrices of
    zeros for the others.

    Args:
        *processes: One or more arrival processes.

    Returns:
        A process with the product of their sizes, Markovian if all of them are. If any has an
        `initial`, each starts as it would alone; otherwise the result starts just after a typical
        arrival of the merged stream.

    Raises:
        ValueError: If the result would have more than 1024 phases.

    Example:
        >>> import phjax
        >>> bursty = phjax.compose.mmpp([[-0.1, 0.1], [0.05, -0.05]], [10, 1])
        >>> both = phjax.compose.superpose(bursty, bursty)
        >>> both.size, float(both.rate())
        (4, 8.0)
    """
    if not processes:
        raise Refusal("at least one process is needed")
    for i, process in enumerate(processes):
        _check_process(f"processes[{i}]", process)
    _check_size(
        math.prod(process.size for process in processes),
        max(map(_marks_of, processes)),
        "draw each with phjax.arrival_times and a key of its own, and merge the times",
    )
    return derive(_superpose, processes)


def thin(process: ArrivalProcess, keep: ArrayInput) -> ArrivalProcess:
    """The arrivals that remain when each is kept, independently, with probability `keep`.

    Where marks are batch sizes, a batch is kept or lost whole.

    Args:
        process: An arrival process.
        keep: One probability, or one for each mark. `[0, 1]` leaves the arrivals of mark 2.

    Returns:
        A process of the same class, with the same phases, marks and `initial`.

    Raises:
        ValueError: If `keep` is no probability, or leaves no arrivals.

    Example:
        >>> import phjax
        >>> poisson = phjax.MarkovArrivalProcess([[-8]], [[8]])
        >>> float(phjax.compose.thin(poisson, 0.25).rate())
        2.0
    """
    _check_process("process", process)
    keep, marks = real_array("keep", keep, 1), _marks_of(process)
    if len(keep) not in (1, marks):
        raise Refusal(f"keep has {len(keep)} entries; give one, or one for each of {marks} marks")
    rules = [
        Rule((keep >= 0) & (keep <= 1), keep, "keep{at} is {value}; it must lie in [0, 1]"),
        Rule(keep.max() > 0, keep.max(), "keep is zero, so nothing would arrive"),
    ]
    return derive(_thin, [process], _checked(keep, rules))


def _renewal(laws: list[MatrixLaw]) -> Process:
    alpha, atom, A, exits = laws[0].chain()
    message = (
        "law has an atom of {value} at zero, and a process has no interval of zero. "
        "compose.residual(law, 0) is the law without it"
    )
    alpha = _checked(alpha, [Rule(abs(atom) <= PRINTED, atom, message)])
    return _process(laws, A, (exits[:, None] * alpha / alpha.sum())[None], None)


def _mmpp(_: list[Process], Q: Matrix, rates: Vector) -> Process:
    return _process([], Q, namespace(rates).diag(rates)[None], None)


def _superpose(processes: list[Process]) -> Process:
    xp, count = namespace(processes), max(len(process.matrices) for process in processes)

    def kronecker_sum(a: Matrices, b: Matrices) -> Matrices:
        ones = [xp.eye(part.shape[-1], dtype=part.dtype)[None] for part in (a, b)]
        return xp.kron(a, ones[1]) + xp.kron(ones[0], b)

    padded = (xp.pad(p.matrices, ((0, count - len(p.matrices)), (0, 0), (0, 0))) for p in processes)
    matrices, initial = reduce(kronecker_sum, padded), None
    if any(process.initial is not None for process in processes):
        initial = reduce(xp.kron, (process.start() for process in processes))
    return _process(processes, matrices[0], matrices[1:], initial)


def _thin(processes: list[Process], keep: Array) -> Process:
    matrices, keep = processes[0].matrices, keep[:, None, None]
    hidden = matrices[0] + ((1 - keep) * matrices[1:]).sum(0)
    return _process(processes, hidden, keep * matrices[1:], processes[0].initial)


def _process(parts: Sequence[Any], hidden: Matrix, arriving: Matrices, initial: Any) -> Process:
    """Markovian if all the `parts` that it came from are. The diagonal of `hidden` is ignored."""
    markovian = all(isinstance(part, MarkovianLaw | MarkovianProcess) for part in parts)
    first = generator(hidden, arriving.sum((0, 2)))
    matrices = namespace(first).concatenate([first[None], arriving])
    return (MarkovianProcess if markovian else RationalProcess)(matrices, initial)


def _checked(array: Array, rules: list[Rule]) -> Array:
    """A broken rule is a refusal or, if it is traced, makes `array` NaN."""
    valid = holds(rules)
    if valid is not None:
        return nan_unless(valid, array)
    return array.astype(float) if isinstance(array, np.ndarray) else array


def _marks_of(process: ArrivalProcess) -> int:
    return process.matrices.shape[-3] - 1


def _check_process(name: str, process: Any) -> None:
    if not isinstance(process, ArrivalProcess):
        listed = isinstance(process, list | tuple)
        raise Refusal(
            f"{name} must be an arrival process; got {type(process).__name__}. "
            + ("Unpack a list with *" if listed else "compose.renewal makes one from a law")
        )


def _check_size(phases: int, marks: int, instead: str) -> None:
    if phases > LARGEST_PROCESS or (marks + 1) * phases**2 > MOST_ENTRIES:
        raise Unsupported(
            f"the result would have {marks + 1} matrices of {phases:,} phases, and the limits are "
            f"{LARGEST_PROCESS} phases and {MOST_ENTRIES} entries in all; {instead}"
        )
