"""Polynomials with `decimal` coefficients, lowest power first, and their roots.

A change of representation cancels digits in proportion to size and stiffness: a rare slow branch
is a zero within 1e-15 of a pole. Float64 cannot hold that, so the algebra runs in as many digits
as the model needs, and only its result is rounded.
"""

import cmath
import decimal
import math
from collections.abc import Iterable
from contextlib import AbstractContextManager
from decimal import Decimal
from typing import NamedTuple

import numpy as np

from phjax.transform._errors import ill_conditioned

ZERO, ONE = Decimal(0), Decimal(1)
_MAX_EVALUATIONS = 1000  # of the polynomial, for one root


def precision(digits: int) -> AbstractContextManager[decimal.Context]:
    """Work in `digits` digits, whatever the caller's own decimal context says."""
    traps = [decimal.InvalidOperation, decimal.DivisionByZero, decimal.Overflow]
    return decimal.localcontext(
        decimal.Context(digits, decimal.ROUND_HALF_EVEN, -(10**8), 10**8, traps=traps)
    )


def decimals(values: np.ndarray) -> np.ndarray:
    """The floats as decimals of the current precision."""
    return np.frompyfunc(decimal.getcontext().create_decimal_from_float, 1, 1)(values)


class Pole(NamedTuple):
    """The eigenvalue -decay, or the pair -decay ± i frequency."""

    decay: Decimal
    frequency: Decimal = ZERO

    @property
    def degree(self) -> int:
        return 2 if self.frequency else 1

    def rate(self) -> complex:
        return complex(self.decay, self.frequency)

    def factor(self) -> np.ndarray:
        """The polynomial with these roots that is 1 at zero."""
        if not self.frequency:
            return np.array([ONE, 1 / self.decay])
        square = self.decay**2 + self.frequency**2
        return np.array([ONE, 2 * self.decay / square, 1 / square])


def product(factors: Iterable[np.ndarray]) -> np.ndarray:
    result = np.array([ONE])
    for factor in factors:
        result = np.convolve(result, factor)
    return result


def denominator(poles: Iterable[Pole]) -> np.ndarray:
    return product(pole.factor() for pole in poles)


def padded(polynomial: np.ndarray, length: int) -> np.ndarray:
    return np.array([*polynomial, *[ZERO] * (length - len(polynomial))], dtype=object)


def divide(dividend: np.ndarray, divisor: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Quotient and remainder. Unlike NumPy's, their lengths do not depend on the values."""
    degree = len(divisor) - 1
    work = list(padded(dividend, degree + 1))
    inverse, lower = 1 / divisor[-1], list(divisor[:-1])
    for top in range(len(work) - 1, degree - 1, -1):
        work[top] = digit = work[top] * inverse
        for power, coefficient in enumerate(lower, top - degree):
            work[power] -= digit * coefficient
    return np.array(work[degree:]), np.array(work[:degree])


def taylor(polynomial: np.ndarray, rate: Decimal, terms: int) -> list[Decimal]:
    """The first coefficients in powers of 1 + s / rate."""
    factor, coefficients = Pole(rate).factor(), []
    for _ in range(terms):
        polynomial, remainder = divide(polynomial, factor)
        coefficients.append(remainder[0])
    return coefficients


def peel(numerator: np.ndarray, pole: Pole, rest: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """One step of partial fractions: `term, left` with numerator = term rest + factor left."""
    factor = pole.factor()
    top, bottom = divide(numerator, factor)[1], divide(rest, factor)[1]
    if pole.frequency:
        # Multiplying by the conjugate of `bottom` turns it into a constant.
        conjugate = np.array([bottom[0] - 2 * pole.decay * bottom[1], -bottom[1]])
        top, bottom = (divide(np.convolve(part, conjugate), factor)[1] for part in (top, bottom))
    term = top / bottom[0]
    removed = np.convolve(term, rest)
    length = max(len(numerator), len(removed))
    return term, divide(padded(numerator, length) - padded(removed, length), factor)[0]


def power(real: Decimal, imag: Decimal, exponent: int) -> tuple[Decimal, Decimal]:
    """The real and imaginary part of (real + i imag) ** exponent."""
    x, y = ONE, ZERO
    for bit in bin(exponent)[2:]:
        x, y = x * x - y * y, 2 * x * y
        if bit == "1":
            x, y = x * real - y * imag, x * imag + y * real
    return x, y


def tan_pi_over(n: int) -> Decimal:
    """By Newton's method on the angle of (1 + i t) ** n."""
    tangent = Decimal.from_float(math.tan(math.pi / n))
    for _ in range(decimal.getcontext().prec.bit_length() - 2):
        x, y = power(ONE, tangent, n)
        tangent -= y / x / n * (1 + tangent**2)
    return tangent


def find_poles(polynomial: np.ndarray, estimates: np.ndarray) -> list[Pole]:
    """Every root, given float64 estimates of (at least) all of them.

    Each root is divided out before the next is sought. The product of the factors is then the
    polynomial to working precision even in a cluster, where no single root is accurate.
    """
    guesses = sorted((complex(guess) for guess in estimates), key=abs)
    poles = []
    while len(polynomial) > 1:
        pole = _root_near(polynomial, guesses[0])
        for root in [-pole.rate(), -pole.rate().conjugate()][: pole.degree]:
            guesses.pop(int(np.argmin(np.abs(np.array(guesses) - root))))
        poles.append(pole)
        polynomial = divide(polynomial, pole.factor())[0]
    return poles


def _root_near(polynomial: np.ndarray, guess: complex) -> Pole:
    """Laguerre's method, with the step halved until the residual falls."""
    degree = len(polynomial) - 1
    if degree == 1:
        return Pole(polynomial[0] / polynomial[1])
    guess *= 1 + 1e-13j  # a real start could never reach a complex root
    x, y = Decimal.from_float(guess.real), Decimal.from_float(guess.imag)
    sizes, digits = np.abs(polynomial), decimal.getcontext().prec
    best, dx, dy = None, ZERO, ZERO
    for _ in range(_MAX_EVALUATIONS):
        value, quotient = _deflate(list(polynomial), x - dx, y - dy)
        residual = value[0] ** 2 + value[1] ** 2
        if best is not None and residual >= best:
            dx, dy = dx / 2, dy / 2
            continue
        x, y, best = x - dx, y - dy, residual
        with precision(18):
            modulus = (x * x + y * y).sqrt()
            noise = np.polynomial.polynomial.polyval(modulus, sizes).scaleb(5 - digits)
        if residual <= noise**2:
            is_real = abs(np.polynomial.polynomial.polyval(x, polynomial)) <= 100 * noise
            return Pole(-x, ZERO if is_real else abs(y))
        slope, quotient = _deflate(quotient[0], x, y, quotient[1])
        half_curvature, _ = _deflate(quotient[0], x, y, quotient[1])
        dx, dy = _ratio(value, slope)
        bend = _ratio(half_curvature, slope)
        nonlinearity = 2 * complex(dx * bend[0] - dy * bend[1], dx * bend[1] + dy * bend[0])
        if 1e-8 < abs(nonlinearity) < 1e300:
            spread = cmath.sqrt((degree - 1) * (degree - 1 - degree * nonlinearity))
            divisor = (1 + spread) / degree
            dx, dy = _ratio((dx, dy), tuple(decimals(np.array([divisor.real, divisor.imag]))))
        shrink = max(ONE, 2 * (abs(dx) + abs(dy)) / modulus) if abs(nonlinearity) > 0.1 else ONE
        dx, dy = dx / shrink, dy / shrink
    raise ill_conditioned(f"the eigenvalue near {guess:.6g} could not be located")


def _deflate(
    real: list[Decimal], x: Decimal, y: Decimal, imag: list[Decimal] | None = None
) -> tuple[tuple[Decimal, Decimal], tuple[list[Decimal], list[Decimal]]]:
    """Horner's rule at x + iy: the value, and the quotient by s - (x + iy)."""
    u, v, us, vs = ZERO, ZERO, [], []
    for a, b in zip(real[::-1], (imag or [ZERO] * len(real))[::-1], strict=True):
        u, v = u * x - v * y + a, u * y + v * x + b
        us.append(u)
        vs.append(v)
    return (u, v), (us[-2::-1], vs[-2::-1])


def _ratio(top: tuple[Decimal, ...], bottom: tuple[Decimal, ...]) -> tuple[Decimal, Decimal]:
    (a, b), (c, d) = top, bottom
    square = c * c + d * d
    return (a * c + b * d) / square, (b * c - a * d) / square
