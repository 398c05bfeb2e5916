"""Linear systems in continuous time. Time is in ns, so s is in rad/ns."""

import cmath
import functools
import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray


class Modes(NamedTuple):
    """An impulse response: `direct * delta(t) + sum(residues * exp(poles * t))`."""

    poles: NDArray[np.complex128]
    residues: NDArray[np.complex128]
    direct: float


@dataclass(frozen=True)
class Transfer:
    """`gain * prod(s - zero) / prod(s - pole)`, with s in rad/ns. Multiply two to chain them."""

    gain: float
    zeros: tuple[complex, ...] = ()
    poles: tuple[complex, ...] = ()

    def __post_init__(self) -> None:
        for name in ("zeros", "poles"):  # lists could not serve as keys of a cache
            object.__setattr__(self, name, tuple(map(complex, getattr(self, name))))

    @classmethod
    def from_polynomials(
        cls, numerator: Sequence[float], denominator: Sequence[float]
    ) -> "Transfer":
        """The transfer function that is the ratio of two polynomials in s.

        Args:
            numerator: The coefficients of the upper one, highest power first.
            denominator: Those of the lower one.
        """
        above = _without_leading_zeros(numerator)
        below = _without_leading_zeros(denominator)
        if len(above) == 0:
            return cls(0.0)
        return cls(float(above[0] / below[0]), _roots(above), _roots(below))

    def __mul__(self, other: "Transfer") -> "Transfer":
        """The two systems one after the other. A pole and a zero at the same place cancel."""
        zeros = [*self.zeros, *other.zeros]
        poles = []
        for pole in (*self.poles, *other.poles):
            twin = next((zero for zero in zeros if abs(zero - pole) <= 1e-9 * abs(pole)), None)
            if twin is None:
                poles.append(pole)
            else:
                zeros.remove(twin)
        return Transfer(self.gain * other.gain, tuple(zeros), tuple(poles))


def _without_leading_zeros(coefficients: Sequence[float]) -> list[float]:
    """The coefficients of a polynomial, from its highest power that is not zero."""
    return list(itertools.dropwhile(lambda coefficient: coefficient == 0, coefficients))


def _roots(coefficients: list[float]) -> tuple[complex, ...]:
    """The roots of a polynomial, whose coefficients start with the highest power."""
    if len(coefficients) == 2:  # numpy takes long over this, and a thousand channels add up
        return (complex(-coefficients[1] / coefficients[0]),)
    return tuple(map(complex, np.roots(coefficients)))


@functools.lru_cache(maxsize=64)
def polynomials(transfer: Transfer) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """The coefficients in s of a transfer function's numerator and denominator, highest first."""
    numerator = np.atleast_1d(np.poly(np.array(transfer.zeros, complex)).real)
    denominator = np.atleast_1d(np.poly(np.array(transfer.poles, complex)).real)
    return transfer.gain * numerator, denominator


@functools.lru_cache(maxsize=8192)
def modes(transfer: Transfer) -> Modes:
    """A system's impulse response as a sum of exponentials, by partial fractions.

    It must have no more zeros than poles.
    """
    poles = _split_repeated(transfer.poles)
    distances = poles[:, None] - poles + np.eye(len(poles))
    above = np.prod(poles[:, None] - np.array(transfer.zeros, complex), axis=1)
    direct = transfer.gain if len(transfer.zeros) == len(poles) else 0.0
    return Modes(poles, transfer.gain * above / np.prod(distances, axis=1), direct)


def _split_repeated(poles: Sequence[complex]) -> NDArray[np.complex128]:
    """The `poles` with each m-fold one spread on a small circle, as partial fractions need.

    That changes the response by only the circle's relative radius to the power m.
    """
    left = list(poles)
    spread = []
    while left:
        group = [pole for pole in left if abs(pole - left[0]) <= 1e-3 * abs(left[0])]
        left = [pole for pole in left if pole not in group]
        centre = sum(group) / len(group)
        order = len(group)
        radius = 1e-7 ** (1 / order) * centre.real if order > 1 else 0.0
        spread += [centre + cmath.rect(radius, 2 * cmath.pi * k / order) for k in range(order)]
    return np.array(spread, complex)
