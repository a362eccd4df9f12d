"""Arguments as float64 arrays, or a ValueError that says what is wrong with them."""

import numpy as np
from numpy.typing import ArrayLike

ROUNDING = 1e-5  # the relative excess in a sum that a printed figure may have
MAX_STEPS = 10**8
MAX_MEAN_TRIES = 10**5


def require(holds: np.ndarray, name: str, values: np.ndarray, mend: str) -> None:
    if not holds.all():
        entry = tuple(np.argwhere(~holds)[0].tolist())
        raise ValueError(f"{name}{list(entry) or ''} is {values[entry]}; {mend}")


def real(name: str, values: ArrayLike) -> np.ndarray:
    try:
        array = np.asarray(values).astype(float, casting="same_kind")
    except (TypeError, ValueError):
        raise ValueError(f"{name} must hold real numbers, in rows of one length") from None
    require(np.isfinite(array), name, array, "it must be finite")
    return array


def vector(name: str, values: ArrayLike, size: int | None = None) -> np.ndarray:
    array = real(name, values)
    if array.size == 0 or array.shape not in ((array.size,), (1, array.size)):
        raise ValueError(f"{name} has shape {array.shape}; pass a vector of one entry or more")
    if size is not None and array.size != size:
        raise ValueError(f"{name} has {array.size} entries; the other arguments call for {size}")
    return array.ravel()


def square(name: str, values: ArrayLike, size: int | None = None) -> np.ndarray:
    array = real(name, values)
    if array.ndim != 2 or array.size == 0 or array.shape != (size or len(array),) * 2:
        wanted = f"{size} by {size}" if size else "square"
        raise ValueError(f"{name} has shape {array.shape}; pass a {wanted} matrix")
    return array


def positive(name: str, values: ArrayLike, size: int | None = None) -> np.ndarray:
    array = vector(name, values, size)
    require(array > 0, name, array, "it must be positive")
    return array


def whole(name: str, values: ArrayLike, size: int | None = None) -> list[int]:
    array = positive(name, values, size)
    require(array % 1 == 0, name, array, "it must be a whole number")
    return [int(entry) for entry in array]


def with_atom(name: str, weights: np.ndarray) -> np.ndarray:
    """`weights`, then what they leave to an atom at zero."""
    total = weights.sum()
    if not -ROUNDING <= total <= 1 + ROUNDING:
        raise ValueError(f"{name} sums to {total}; scale it to a sum between 0 and 1")
    return np.append(weights, max(1 - total, 0))


def start_sums(name: str, values: ArrayLike, size: int | None = None) -> list[float]:
    """The partial sums of initial probabilities, with the atom at zero last."""
    array = vector(name, values, size)
    require(array >= 0, name, array, "a probability cannot be negative")
    return with_atom(name, array).cumsum().tolist()


def blocks(
    orders: ArrayLike, rates: ArrayLike, feedback: ArrayLike
) -> tuple[list[int], list[float], list[float]]:
    """The parameters of Feedback-Erlang blocks."""
    b = whole("orders", orders)
    z = vector("feedback", feedback, len(b))
    require((z >= 0) & (z < 1), "feedback", z, "it must be in [0, 1), or the block is never left")
    return b, positive("rates", rates, len(b)).tolist(), z.tolist()


def markovian(name: str, A: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A sub-generator's rates of leaving each phase, of moving between phases, and of exit."""
    rates = -A.diagonal()
    moves = A + np.diag(rates)
    require(rates > 0, f"diag({name})", -rates, "it must be negative; leave out an absorbing state")
    require(moves >= 0, name, A, "a rate between phases cannot be negative")
    sums = A.sum(axis=1)
    require(sums <= ROUNDING * rates, f"{name}.sum(axis=1)", sums, f"is {name} transposed?")
    return rates, moves, np.maximum(-sums, 0)


def limit_jumps(name: str, moves: np.ndarray, exits: np.ndarray) -> None:
    """Refuse a walk that may never end, or not in any useful time."""
    leaving = moves.sum(axis=1) + exits
    try:
        jumps = np.linalg.solve(np.diag(leaving) - moves, leaving)
    except np.linalg.LinAlgError:
        raise ValueError(f"{name} has phases with no path to an exit; give them one") from None
    if not ((jumps > 0) & (jumps <= MAX_STEPS)).all():
        raise ValueError(
            f"{name} has phases with no path to an exit, or more than {MAX_STEPS:.0e} jumps from "
            "it on average; for a slow chain use phjax.sample or phjax.arrivals by inversion"
        )
