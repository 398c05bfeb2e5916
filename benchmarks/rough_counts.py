"""Where `UNCHECKED` begins for sensors with estimated constants, and what it costs.

python benchmarks/rough_counts.py

Each cell gives the true move of the saturation correction for the brightest unflagged count,
which should be just below 10 %. The true move comes from whole reconstructions with each estimate
one error up and down, as for `--systematics`. The correction is a count's photons for each p.e.,
over those of dim light.
"""

import logging
import time

import numpy as np
from timing import least_seconds

import sipmreco
from sipmreco import Flag
from sipmreco._builtin.trial_flashes import equivalent_of
from sipmreco._settings.sensor_errors import errors_of, moved_tables

NO_COUNT = Flag.MISFIT | Flag.UNRESOLVED | Flag.OVERRANGE
SHEET = {"cells": 57600, "gain": 7e5, "overvoltage_v": 5, "pde": 0.25, "terminal_pf": 1280}
SENSORS = {
    "datasheet": {"sipm": SHEET},
    "datasheet, recovery_ns": {"sipm": SHEET | {"recovery_ns": 17}},
    "S13360-3025PE": {"sipm.type": "S13360-3025PE"},
    "S13360-1350PE": {"sipm.type": "S13360-1350PE"},
    "S13360-3050PE, 5 ohm": {"sipm.type": "S13360-3050PE", "readout.load_ohm": 5},
    "S13360-3025PE, Rq given": {"sipm.type": "S13360-3025PE", "sipm.rq_kohm": 750},
}
_random = np.random.default_rng(1)
LIGHTS = {
    "1 ns": lambda n: _random.uniform(0, 1, n),
    "10 ns": lambda n: _random.uniform(0, 10, n),
    "100 ns": lambda n: _random.uniform(0, 100, n),
    "500 ns": lambda n: _random.uniform(0, 500, n),
    "LYSO": lambda n: _random.exponential(40, n),
    "spike+tail": lambda n: _random.exponential(np.where(np.arange(n) % 5, 100, 2)),
    "3 pulses": lambda n: _random.exponential(3, n) + 150 * (np.arange(n) % 3),
}


def with_template(settings):
    """The same set-up, described by its measured pulse."""
    pulse_v = sipmreco.detector(settings).single_pe_v(1.0, 900)
    template = {"type": "template", "values": pulse_v, "sample_ns": 1.0, "volts_per_unit": 1.0}
    return settings | {f"readout.{key}": value for key, value in template.items()}


def traces(settings, light):
    """Free of noise and of counting statistics, from very dim to deep saturation."""
    detector = sipmreco.detector(settings)
    shape = np.histogram(100 + light(300_000), np.arange(0, 1400.1, 1.0))[0] / 300_000
    photons = detector.sensor.cells * np.append(2e-3, np.geomspace(0.05, 100, 100))
    charge_pe = detector.released_pe(np.outer(photons, shape), 1.0)
    pulse_v = detector.single_pe_v(1.0, len(shape))
    volts = np.array([np.convolve(row, pulse_v)[: len(shape)] for row in charge_pe])
    return volts + _random.normal(0, 0.003 * pulse_v.max(), volts.shape)


def moves_at_the_flag(settings, volts):
    """For each light in `volts`, the true move in per cent, and whether it is itself in doubt."""
    shape = volts.shape[:2]
    volts = np.concatenate(volts)
    scales = {"input.sample_ns": 1, "input.volts_per_count": 1, "input.polarity": "positive"}
    stored = sipmreco.reconstruct(volts, [settings, scales]).attrs["settings"]

    def counted(more):
        counts = sipmreco.reconstruct(volts, [stored, more])
        per_pe = (counts.n_photons / counts.n_pe).to_numpy().reshape(shape)
        return per_pe / per_pe[:, :1], counts.flags.to_numpy().reshape(shape)

    central, flags = counted({})
    errors = errors_of(stored).items()
    shifts = [{key: sign * error} for key, error in errors for sign in (1, -1)]
    moved, moved_flags = zip(*(counted(moved_tables(stored, one)) for one in shifts), strict=True)
    changes = np.reshape(moved / central - 1, (-1, 2, *shape))
    up = np.linalg.norm(changes.max(axis=1).clip(min=0), axis=0)
    down = np.linalg.norm(changes.min(axis=1).clip(max=0), axis=0)
    is_doubtful = np.bitwise_or.reduce(moved_flags) & NO_COUNT != 0
    for light, first in enumerate(np.argmax(flags & (Flag.UNCHECKED | NO_COUNT) != 0, axis=1)):
        last_unflagged = light, first - 1
        yield 100 * max(up[last_unflagged], down[last_unflagged]), is_doubtful[last_unflagged]


def costs():
    """The CPU time of a run over that with the same constants taken as exact."""
    sensor = SENSORS["S13360-3025PE"]
    levels = {"dim": 100, "just below the flag": 4000, "far above it": 50_000}
    cases = {name: ({"photons": n, "events": 500}, {}, 80) for name, n in levels.items()}
    constants = {
        f"channels.{n}.sipm": {"overvoltage_v": v, "gain": 1.4e5 * v * g, "crosstalk": p}
        for n, (v, g, p) in enumerate(_random.normal((5, 1, 0.05), (0.3, 0.015, 0.01), (1000, 3)))
    }
    cases["1,000 channels"] = {"photons": 4000, "events": 1, "channels": 1000}, constants, 1
    for name, (keys, channels, copies) in cases.items():
        events = sipmreco.simulate([sensor, channels], light="exponential:40", **keys)
        samples = np.concatenate([events.waveform.to_numpy()] * copies)

        def run(is_exact, settings=events.attrs["settings"], samples=samples):
            exact = {f"channels.{n}.sipm.exact": is_exact for n in settings.get("channels", ())}
            equivalent_of.cache_clear()
            sipmreco.reconstruct(samples, [settings, exact | {"sipm.exact": is_exact}])

        exact_s, estimated_s = least_seconds(
            lambda: run(True), lambda: run(False), repeats=3, clock=time.process_time
        )
        print(f"{name:24}{estimated_s / exact_s:5.2f} times as long", flush=True)


def main():
    print(" " * 34, *(f"{name:>10}" for name in LIGHTS))
    for name, settings in SENSORS.items():
        volts = np.array([traces(settings, light) for light in LIGHTS.values()])
        for kind, described in (("", settings), (", template", with_template(settings))):
            moves = moves_at_the_flag(described, volts)
            cells = (f"{move:9.1f}{' *'[int(is_doubtful)]}" for move, is_doubtful in moves)
            print(f"{name + kind:34}", *cells, flush=True)
    print("In per cent. *: with one of the moved constants, the trace gives no usable count.")
    costs()


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    main()
