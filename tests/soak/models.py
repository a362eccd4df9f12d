"""Seeded random laws and processes that are meant to be hard."""

import numpy as np

import phjax

SIZES = (1, 2, 3, 3, 5, 5, 8, 12, 20)


def _rates(rng, shape, spread):
    """Rates over a factor of `spread`, with so few bits that sums of them are exact."""
    return np.round(256 * spread ** rng.random(shape) * rng.uniform(0.25, 1, shape)) / 256


def _setting(rng):
    """A size, a stiffness up to 1e9, and a time unit between 1e-12 and 1e12."""
    return rng.choice(SIZES), rng.choice([1, 10, 1e3, 1e6, 1e9]), 2.0 ** rng.integers(-40, 41)


def _start(rng, size):
    weights = rng.exponential(size=size) ** 3 * (rng.random(size) < rng.choice([0.2, 1]))
    weights[0] += rng.choice([1e-3, 1]) * (1e-3 + weights.sum())
    return weights / weights.sum() * rng.choice([1, 1, 1, 0.7])


def _moves(rng, size, spread):
    """Rates to each phase and, in a last column, out. Every phase leads to the next."""
    density = rng.choice([0, 0.2, 1])
    moves = _rates(rng, (size, size + 1), spread) * (rng.random((size, size + 1)) < density)
    repeated = rng.random() < 0.3
    moves[range(size), range(1, size + 1)] = _rates(rng, 1 if repeated else size, spread)
    if rng.random() < 0.3:
        moves[-1, 0] = moves[-1, -1] * rng.choice([0.25, 4, 256])  # a long cycle: complex poles
    if rng.random() < 0.2:
        moves = np.triu(moves)
    np.fill_diagonal(moves, 0)
    return moves


def _generator(moves):
    return moves[:, : len(moves)] - np.diag(moves.sum(1))


def _basis(rng, size):
    basis = np.eye(size) + rng.uniform(-1, 1, (size, size)) / (2 * size**0.5)
    return basis + (1 - basis.sum(1, keepdims=True)) / size


def _oscillating(rng, unit):
    """A density proportional to exp(-x) (1 + depth cos(w x + phase)); at depth 1 it touches 0."""
    depth, w, phase = rng.choice([0.5, 0.99, 1]), rng.uniform(0.3, 12), rng.uniform(0, 2 * np.pi)
    wave = depth * np.exp(1j * phase) / (1 - 1j * w)
    alpha = np.array([1, (wave.real + wave.imag) / 2, (wave.real - wave.imag) / 2])
    A = np.array([[-1, 0, 0], [0, -1, w], [0, -w, -1]])
    return phjax.MatrixExponential(alpha / alpha.sum(), A / unit)


def random_law(seed):
    rng = np.random.default_rng(seed)
    size, spread, unit = _setting(rng)
    parts = min(size, 3)
    orders, rates = rng.choice([1, 2, 4], parts), _rates(rng, parts, spread) / unit
    kind = rng.choice(["dense"] * 6 + ["erlang", "chain", "blocks", "cox", "basis", "wave"])
    if kind == "erlang":
        return phjax.HyperErlang(_start(rng, parts), orders ** rng.choice([1, 3, 6]), rates)
    if kind == "chain":
        return phjax.Acyclic(_start(rng, size), _rates(rng, size, spread) / unit)
    if kind == "blocks":
        feedback = rng.choice([0, 0.25, 0.875, 1 - 2.0**-20], parts)
        return phjax.Monocyclic(_start(rng, orders.sum()), orders, rates, feedback)
    if kind == "cox":
        return phjax.Coxian(rng.choice([0, 0.125, 0.5], size), _rates(rng, size, spread) / unit)
    if kind == "wave":
        return _oscillating(rng, unit)
    if kind == "basis":
        A, basis = _generator(_moves(rng, size, min(spread, 10))), _basis(rng, size)
        return phjax.MatrixExponential(
            _start(rng, size) @ basis, np.linalg.solve(basis, A @ basis) / unit
        )
    return phjax.PhaseType(_start(rng, size), _generator(_moves(rng, size, spread)) / unit)


def random_process(seed):
    rng = np.random.default_rng([seed, 1])
    size, spread, unit = _setting(rng)
    rational = rng.random() < 0.4
    moves = _moves(rng, min(size, 8), min(spread, 10) if rational else spread)
    size, marks = len(moves), rng.choice([1, 2])
    # Each arrival may lead back to phase 0, so the stationary vector is unique.
    shares = rng.multinomial(14, np.full(marks * size, 1 / (marks * size)), size)
    shares[:, 0] += 1
    shares[:, -1] += 1
    matrices = [_generator(moves), *np.split(moves[:, -1:] * shares / 16, marks, axis=1)]
    if not rational:
        return phjax.MarkovArrivalProcess(*(matrix / unit for matrix in matrices))
    basis = _basis(rng, size)
    return phjax.RationalArrivalProcess(
        *(np.linalg.solve(basis, m @ basis) / unit for m in matrices)
    )
