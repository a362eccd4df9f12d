"""Feedback-Erlang blocks that serve every state vector of a process.

With H0 W = W G and W 1 = 1, the next interval from a vector v has the form (v W, G). Row i of W
is the initial vector of the law that starts in phase i, over blocks for all the poles of H0.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from decimal import Decimal
from functools import partial
from itertools import permutations

import numpy as np

from phjax._errors import Unsupported
from phjax.linalg._ladder import Chain
from phjax.methods.arrivals._vector import tall_ladder
from phjax.transform import _polynomials as poly
from phjax.transform._blocks import BlockForm
from phjax.transform._expansion import block_choices, grouped, parallel_form, series_form
from phjax.transform._feedback_erlang import MARGINS
from phjax.transform._rational import Rational, laplace_transforms

MOST_PHASES = 32
_CLOSENESS = (0.0, 1e-2, 0.1)
_ALL_ORDERS = 4  # blocks
_TRIED = 4
_TOLERANCE = 1e-8
# Enough of every pole that no row drops a phase, and too little to matter.
_TRACE = Decimal("1e-40")


def shared_blocks(chain: Chain, series: bool) -> tuple[BlockForm, np.ndarray]:
    """The blocks that are cheapest from `chain.alpha`, and their verified W."""
    alpha, A, size = np.asarray(chain.alpha), np.asarray(chain.A), len(chain.A)
    if size > MOST_PHASES:
        raise Unsupported(f"it has {size} phases, and the limit is {MOST_PHASES}")
    # No pole cancels from weights that are unrelated to the matrix.
    weights = np.sqrt(np.arange(2, size + 2) + np.pi)
    for law in laplace_transforms(weights / weights.sum(), A, None):
        with poly.precision(law.digits):
            rows = _numerators(law, A) + _TRACE * poly.padded(law.numerator, _degree(law))
            start = poly.decimals(alpha) @ rows

        def form(
            build: Callable[..., BlockForm], row: np.ndarray, law: Rational = law
        ) -> BlockForm:
            return build(law._replace(numerator=row, tolerance=poly.ZERO))

        variants = [(build, form(build, start)) for build in _variants(law, series)]
        variants.sort(key=lambda variant: len(variant[1].alpha) / variant[1].acceptance())
        for build, blocks in variants[:_TRIED]:
            with suppress(Unsupported):
                W = np.stack([form(build, row).alpha for row in rows])
                W[abs(W) < 1e-30] = 0
                if _same_laws(chain, blocks, W):
                    return blocks, W
    raise Unsupported("its eigenvalues are too close together or too far apart for such a form")


def block_chain(blocks: BlockForm, alpha: np.ndarray) -> Chain:
    return Chain(alpha, np.zeros(()), blocks.generator(), blocks.exits())


def _degree(law: Rational) -> int:
    return sum(pole.degree for pole in law.poles)


def _numerators(law: Rational, A: np.ndarray) -> np.ndarray:
    """For each phase, its transform times the denominator, from the series in 1 / s."""
    matrix = poly.decimals(A)
    exits, column, columns = -matrix.sum(axis=1), np.full(len(A), poly.ZERO), []
    for coefficient in poly.denominator(law.poles)[:0:-1]:
        column = matrix @ column + coefficient * exits
        columns.append(column)
    return np.column_stack(columns[::-1])


def _variants(law: Rational, series: bool) -> Iterator[Callable[[Rational], BlockForm]]:
    for blocks in block_choices(law, 0.0, [(margin, False) for margin in MARGINS]):
        if series:
            orders = permutations(blocks) if len(blocks) <= _ALL_ORDERS else [tuple(blocks)]
            for order in dict.fromkeys(orders):
                yield partial(series_form, blocks=list(order))
            continue
        groupings = [grouped(blocks, closeness) for closeness in _CLOSENESS]
        for i, groups in enumerate(groupings):
            if groups not in groupings[:i]:
                yield partial(parallel_form, groups=groups)


def _same_laws(chain: Chain, blocks: BlockForm, W: np.ndarray) -> bool:
    """Whether the cdf from each phase agrees at every power of two, from the shortest stay on."""
    own, other = tall_ladder(chain), tall_ladder(block_chain(blocks, W[0]))
    shift = int(np.log2(own.step / other.step).round())
    levels = np.arange(max(0, -shift), min(own.height, other.height - shift))
    error = other.rungs.absorbed[levels + shift] @ W.T - own.rungs.absorbed[levels]
    return bool(abs(np.append(error, W.sum(1) - 1)).max() < _TOLERANCE)
