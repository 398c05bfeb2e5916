"""When the photons of a flash arrive, in ns after the light starts."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from sipmreco._physics.jit import Floats

_DECAYS_FOLLOWED = 14
_SIGMAS_FOLLOWED = 5.5
"""Less than a millionth of the light lies beyond these."""
_SIGMAS_BEFORE_PEAK = 4


class LightShape(ABC):
    """The distribution of the arrival times."""

    @property
    @abstractmethod
    def span_ns(self) -> tuple[float, float]:
        """The times between which all light arrives that can matter."""

    @abstractmethod
    def arrived(self, times_ns: Floats) -> Floats:
        """The share of the light that has arrived before each of these times."""


class Formula(LightShape):
    """A shape from which the simulator can draw."""

    @abstractmethod
    def draw(self, random: np.random.Generator, count: int) -> Floats:
        """So many arrival times, in any order."""


@dataclass(frozen=True)
class Box(Formula):
    """Even light for `width_ns`. A width of zero is an instant flash."""

    width_ns: float

    @property
    def span_ns(self) -> tuple[float, float]:
        return 0.0, self.width_ns

    def arrived(self, times_ns: Floats) -> Floats:
        if not self.width_ns:
            return (times_ns > 0).astype(np.float64)
        return np.clip(times_ns / self.width_ns, 0.0, 1.0)

    def draw(self, random: np.random.Generator, count: int) -> Floats:
        return self.width_ns * random.random(count)


@dataclass(frozen=True)
class Exponential(Formula):
    """Light that starts at once, and fades with one decay time."""

    decay_ns: float

    @property
    def span_ns(self) -> tuple[float, float]:
        return 0.0, _DECAYS_FOLLOWED * self.decay_ns

    def arrived(self, times_ns: Floats) -> Floats:
        return 1 - _to_come(times_ns, 0.0, self.decay_ns)

    def draw(self, random: np.random.Generator, count: int) -> Floats:
        return random.exponential(self.decay_ns, count)


@dataclass(frozen=True)
class Gaussian(Formula):
    """Light that peaks four of its sigmas after the start."""

    sigma_ns: float

    @property
    def span_ns(self) -> tuple[float, float]:
        peak_ns = _SIGMAS_BEFORE_PEAK * self.sigma_ns
        reach_ns = _SIGMAS_FOLLOWED * self.sigma_ns
        return peak_ns - reach_ns, peak_ns + reach_ns

    def arrived(self, times_ns: Floats) -> Floats:
        from scipy.special import ndtr  # slow to import, and seldom needed

        if not self.sigma_ns:
            return Box(0.0).arrived(times_ns)
        return np.asarray(ndtr(times_ns / self.sigma_ns - _SIGMAS_BEFORE_PEAK))

    def draw(self, random: np.random.Generator, count: int) -> Floats:
        return random.normal(_SIGMAS_BEFORE_PEAK * self.sigma_ns, self.sigma_ns, count)


@dataclass(frozen=True)
class Scintillation(Formula):
    """Each photon waits for the rise, and then for the fast or the slow decay."""

    rise_ns: float
    decay_ns: float
    slow_decay_ns: float = 0.0
    slow_share: float = 0.0

    @property
    def span_ns(self) -> tuple[float, float]:
        longest_ns = max(self.decay_ns, self.slow_decay_ns if self.slow_share else 0.0)
        return 0.0, _DECAYS_FOLLOWED * (self.rise_ns + longest_ns)

    def arrived(self, times_ns: Floats) -> Floats:
        fast = _to_come(times_ns, self.rise_ns, self.decay_ns)
        slow = _to_come(times_ns, self.rise_ns, self.slow_decay_ns)
        return 1 - (1 - self.slow_share) * fast - self.slow_share * slow

    def draw(self, random: np.random.Generator, count: int) -> Floats:
        n_slow = random.binomial(count, self.slow_share)
        times_ns = random.standard_exponential(count)
        times_ns[:n_slow] *= self.slow_decay_ns
        times_ns[n_slow:] *= self.decay_ns
        return times_ns + random.exponential(self.rise_ns, count)


@dataclass(frozen=True)
class Double(Formula):
    """Two flashes of one shape."""

    flash: Formula
    delay_ns: float
    second_over_first: float

    @property
    def span_ns(self) -> tuple[float, float]:
        first_ns, last_ns = self.flash.span_ns
        return first_ns, last_ns + self.delay_ns

    def arrived(self, times_ns: Floats) -> Floats:
        second = self.second_over_first * self.flash.arrived(times_ns - self.delay_ns)
        return (self.flash.arrived(times_ns) + second) / (1 + self.second_over_first)

    def draw(self, random: np.random.Generator, count: int) -> Floats:
        n_first = round(count / (1 + self.second_over_first))
        first_ns = self.flash.draw(random, n_first)
        second_ns = self.delay_ns + self.flash.draw(random, count - n_first)
        return np.concatenate([first_ns, second_ns])


@dataclass(frozen=True)
class Measured(LightShape):
    """The light in bins of `bin_ns`, the first of which begins at `start_ns`."""

    values: tuple[float, ...]
    bin_ns: float
    start_ns: float

    @property
    def span_ns(self) -> tuple[float, float]:
        lit = np.flatnonzero(self.values)
        return self.start_ns + lit[0] * self.bin_ns, self.start_ns + (lit[-1] + 1) * self.bin_ns

    def arrived(self, times_ns: Floats) -> Floats:
        summed = np.append(0.0, np.cumsum(self.values))
        edges_ns = self.start_ns + self.bin_ns * np.arange(len(summed))
        return np.asarray(np.interp(times_ns, edges_ns, summed / summed[-1]))


@dataclass(frozen=True)
class Stretched(LightShape):
    """A `shape` with all its times longer by a `factor`."""

    shape: LightShape
    factor: float

    @property
    def span_ns(self) -> tuple[float, float]:
        first_ns, last_ns = self.shape.span_ns
        return first_ns * self.factor, last_ns * self.factor

    def arrived(self, times_ns: Floats) -> Floats:
        return self.shape.arrived(times_ns / self.factor)


def _to_come(times_ns: Floats, one_ns: float, other_ns: float) -> Floats:
    """The chance that two exponential waits, with these means, together outlast each time."""
    short_ns, long_ns = sorted((one_ns, other_ns))
    times_ns = np.maximum(times_ns, 0.0)
    if not long_ns:
        return np.where(times_ns == 0, 1.0, 0.0)
    of_long = np.exp(-times_ns / long_ns)
    if not short_ns:
        return of_long
    if math.isclose(short_ns, long_ns, rel_tol=1e-6):
        return np.asarray((1 + times_ns / long_ns) * of_long)
    of_short = np.exp(-times_ns / short_ns)
    return np.asarray((long_ns * of_long - short_ns * of_short) / (long_ns - short_ns))
