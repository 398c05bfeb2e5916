"""The rules that time a run's pulses. Each is worked out when a pulse first needs it.

A rule depends only on the settings and on its key, and its random numbers are fixed. So it is the
same in every thread and job, whatever they have seen before.
"""

import functools
import threading
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from sipmreco._builtin.timing.edge_light import EdgeLight
from sipmreco._builtin.timing.estimator import RULE, estimate, extrapolate, make_rule, unknown_rule
from sipmreco._builtin.timing.trial_flashes import (
    N_OCTAVES,
    WHOLE_PULSE_NS,
    Channel,
    TrialFlashes,
    rise_ns,
)
from sipmreco._physics.jit import Floats, Ints, Records
from sipmreco._physics.timing.crossings import EDGE

_N_TRIALS = 1024
_STEPS_PER_E = 8
"""Noise that was not learnt, and rails, are rounded to so many steps in each factor of e."""
NO_RAIL = -(2**15)
_GAIN_ERROR = 0.03
"""The height tells the brightness no better than this allows, which matters in saturation."""
_WIDEST_OCTAVES = 2.5
_FEWEST_RISE_SAMPLES = 1.5
"""A quicker edge says more of where the samples fell than of its brightness."""

TIMER_KEY = np.dtype([("channel", "i8"), ("row", "i8"), ("noise_step", "i8"), ("rail_step", "i8")])
_RULE_KEY = np.dtype([("timer", "i8"), ("is_clipped", "i8"), ("octave", "i8")])
_TIMER = np.dtype(
    [
        ("key", TIMER_KEY),
        ("pulse", EDGE),  # with what all pulses of the channel share
        ("log_heights", "f8", (N_OCTAVES,)),
        ("log_charges", "f8", (N_OCTAVES,)),  # these two tell the brightness beyond a rail
        ("log_steepness", "f8", (N_OCTAVES,)),
    ]
)


def as_steps(volts: Floats) -> Ints:
    """The nearest step of a logarithmic scale."""
    return np.asarray(np.rint(_STEPS_PER_E * np.log(np.clip(volts, 1e-20, 1e20))), np.int64)


def from_steps(steps: Floats | int) -> Floats:
    """The inverse of `as_steps`."""
    return np.asarray(np.exp(steps / _STEPS_PER_E))


class _GrowingTable:
    """Records that are made from their keys on demand. Threads may share one."""

    def __init__(self, dtype: np.dtype[np.void], make: Callable[[np.void], np.void]) -> None:
        self.records: Records = np.zeros(16, dtype)
        self._make = make
        self._indices: dict[tuple[int, ...], int] = {}
        self._lock = threading.Lock()

    def indices(self, keys: Records) -> Ints:
        """The index into `records` for each key."""
        distinct, places = _distinct(keys)
        with self._lock:
            listed = distinct.tolist()
            for key, as_record in zip(listed, distinct, strict=True):
                if key not in self._indices:
                    self._add(key, self._make(as_record))
            return np.array([self._indices[key] for key in listed], np.int64)[places]

    def _add(self, key: tuple[int, ...], record: np.void) -> None:
        count = len(self._indices)
        if count == len(self.records):
            self.records = np.concatenate([self.records, self.records])
        self.records[count] = record
        self._indices[key] = count


class Timers:
    """The rules of all channels, at one time step."""

    def __init__(self, describe: Callable[[np.void], tuple[Channel, EdgeLight | None]]) -> None:
        """`describe` gives the channel and the light, if that is known, for a `TIMER_KEY`."""
        self._describe = describe
        self._timers = _GrowingTable(_TIMER, self._make_timer)
        self._rules = _GrowingTable(RULE, self._make_rule)
        self._flashes = functools.lru_cache(maxsize=8)(TrialFlashes)
        self._rule_of = functools.lru_cache(maxsize=4096)(self._simulated_rule)

    def find(self, keys: Records) -> tuple[Ints, Records]:
        """The number of the timer for each `TIMER_KEY`, and an `EDGE` with its constants."""
        numbers = self._timers.indices(keys)
        return numbers, self._timers.records["pulse"][numbers]

    def time(
        self, numbers: Ints, edges: Records, charge_pe: Floats, sample_ns: float
    ) -> tuple[Floats, Floats]:
        """When the light of each edge began, and the error. Both are NaN without a whole edge.

        The rules of the two octaves beside its brightness share in each estimate.
        """
        octaves = self._octaves(numbers, edges, charge_pe, sample_ns)
        below = np.minimum(octaves.astype(np.int64), N_OCTAVES - 2)
        beyond = octaves - below
        keys = np.zeros(len(edges), _RULE_KEY)
        keys["timer"] = numbers
        keys["is_clipped"] = edges["is_clipped"]
        sums = np.zeros((3, len(edges)))
        for octave, share in ((below, 1 - beyond), (below + 1, beyond)):
            keys["octave"] = octave
            indices = self._rules.indices(keys)
            start_ns, error_ns, holds = estimate(edges, self._rules.records[indices])
            weight = (share + 1e-6) * holds
            sums += [weight, weight * start_ns, weight * np.log(error_ns + 1e-300)]
        weight = np.where(sums[0] > 0, sums[0], np.nan)
        rough_ns, rough_error_ns = extrapolate(edges, sample_ns)
        start_ns = np.where(sums[0] > 0, sums[1] / weight, rough_ns)
        error_ns = np.where(sums[0] > 0, np.exp(sums[2] / weight), rough_error_ns)
        return start_ns, np.hypot(error_ns, edges["doubt_ns"])

    def _octaves(
        self, numbers: Ints, edges: Records, charge_pe: Floats, sample_ns: float
    ) -> Floats:
        """The brightness of each edge: by its height, or beyond a rail by its steepness."""
        timers = self._timers.records
        octaves = _place_on(timers["log_heights"][numbers], edges["height_v"])
        clipped = np.flatnonzero(edges["is_clipped"])
        shortest_ns = _FEWEST_RISE_SAMPLES * sample_ns
        steepness = 1 / np.fmax(rise_ns(edges[clipped]), shortest_ns)
        by_charge = _place_on(timers["log_charges"][numbers[clipped]], charge_pe[clipped])
        by_charge[rise_ns(edges[clipped]) > shortest_ns] = 0.0  # a restored charge is rough
        by_steepness = _place_on(timers["log_steepness"][numbers[clipped]], steepness)
        octaves[clipped] = np.max([octaves[clipped], by_charge, by_steepness], axis=0)
        return octaves

    def _make_timer(self, key: np.void) -> np.void:
        channel, light = self._describe(key)
        timer: np.void = np.zeros(1, _TIMER)[0]
        timer["key"] = key
        for curve in ("log_heights", "log_charges", "log_steepness"):
            timer[curve] = np.arange(N_OCTAVES)
        if light is None:
            timer["pulse"] = channel.pulses(1, WHOLE_PULSE_NS)[0]
            return timer
        flashes = self._flashes(channel, light)
        timer["pulse"] = channel.pulses(1, flashes.window.reach_ns)[0]
        timer["log_heights"] = np.log(flashes.heights_v())
        if key["rail_step"] != NO_RAIL:
            rail_v = float(from_steps(key["rail_step"]))
            timer["log_charges"] = np.log(flashes.charges_pe())
            timer["log_steepness"] = -np.log(flashes.clipped_rises_ns(rail_v))
        return timer

    def _make_rule(self, key: np.void) -> np.void:
        timer = self._timers.records[key["timer"]]
        channel, light = self._describe(timer["key"])
        if light is None:
            return unknown_rule()
        octave = int(key["octave"])
        if key["is_clipped"]:
            return self._rule_of(channel, light, int(timer["key"]["rail_step"]), octave, 1.0)
        growth = np.gradient(timer["log_heights"])[octave]
        spread = float(np.clip(4 * _GAIN_ERROR / growth, 1.0, _WIDEST_OCTAVES))
        return self._rule_of(channel, light, NO_RAIL, octave, spread)

    def _simulated_rule(
        self, channel: Channel, light: EdgeLight, rail_step: int, octave: int, spread: float
    ) -> np.void:
        """The rule from trial flashes within `spread` of an octave."""
        flashes = self._flashes(channel, light)
        random = np.random.RandomState(octave)  # numpy never changes this generator's numbers
        beyond = spread * random.triangular(-1, 0, 1, _N_TRIALS)
        gains = random.normal(1.0, _GAIN_ERROR, _N_TRIALS)
        drawn = flashes.draw(octave + beyond, random)
        drawn = drawn._replace(photons=drawn.photons * gains[:, None])
        rails_v = None
        if rail_step != NO_RAIL:
            rails_v = from_steps(rail_step + random.uniform(-1, 1, _N_TRIALS))
        trials = flashes.read(drawn, rails_v)
        causes = np.column_stack([beyond, beyond**2, gains])
        is_alike = trials["is_clipped"] == (rail_step != NO_RAIL)
        return make_rule(trials[is_alike], causes[is_alike], light.tolerance, flashes.is_coarse)


def _place_on(log_curves: Floats, values: Floats) -> Floats:
    """The fractional index at which each rising curve has its value."""
    logs = np.log(np.maximum(values, 1e-300))
    below = np.clip((log_curves <= logs[:, None]).sum(axis=1) - 1, 0, log_curves.shape[1] - 2)
    lower, upper = np.take_along_axis(log_curves, below[:, None] + np.arange(2), axis=1).T
    return np.asarray(below + np.clip((logs - lower) / (upper - lower), 0.0, 1.0))


def _distinct(keys: Records) -> tuple[Records, NDArray[np.int64]]:
    """As `np.unique` with `return_inverse`, which is slow for records."""
    columns = keys.view(np.int64).reshape(len(keys), -1)
    order = np.lexsort(columns.T[::-1])
    is_new = np.append(True, np.diff(columns[order], axis=0).any(axis=1))
    places = np.zeros(len(keys), np.int64)
    places[order] = np.cumsum(is_new) - 1
    return keys[order[is_new]], places
