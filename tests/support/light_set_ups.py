"""Scintillators on different sensors, readouts and digitizers, from the Monte Carlo."""

from dataclasses import dataclass, field

import numpy as np

import sipmreco
from sipmreco._hooks.detector import response_of
from sipmreco._physics.light.flashes import tail_ns

OVER_RAIL = (3, 10)
PER_CELL = (0.2, 6)


@dataclass(frozen=True)
class SetUp:
    sensor: str
    times_ns: tuple[float, ...]
    """The light's rise and decay, and perhaps a slow decay that has a quarter of it."""
    sample_ns: float
    samples: int
    bits: int
    readout: dict
    effects: dict = field(default_factory=dict)

    @property
    def settings(self):
        sensor = {"type": self.sensor, "exact": True} | self.effects
        return {"sipm": sensor, "readout": self.readout, "input": {"sample_ns": self.sample_ns}}

    @property
    def cells(self):
        return sipmreco.detector(self.settings).sensor.cells

    def light(self, stretch=1.0):
        times = ":".join(f"{stretch * time_ns:g}" for time_ns in self.times_ns)
        return f"scintillator:{times}" + (":0.25" if len(self.times_ns) > 2 else "")

    def flashes(self, per_cell, events, light=None, keys=None, seed=11):
        """The volts of each flash, and its photons. `keys` are true, but no count is told them."""
        found = sipmreco.simulate(
            [self.settings, {"input.volts_per_count": 1.0}, keys or {}],
            light=light or self.light(),
            photons=np.multiply(per_cell, self.cells).tolist(),
            events=events,
            samples=self.samples,
            start_ns=self.samples * self.sample_ns / 8,
            jitter_ns=self.sample_ns,
            seed=seed,
            bits=0,
            noise_counts=0,
            baseline_counts=0,
        )
        return found.waveform.to_numpy().astype(float), found.n_photons_true.to_numpy()

    def recorded(self, volts, rail_v):
        """Waveforms with two counts of noise that clip at `rail_v`, and their settings."""
        top = 2**self.bits - 1
        baseline = top // 20
        scale = rail_v / (top - baseline)
        counts = np.rint(np.random.default_rng(0).normal(baseline + volts / scale, 2))
        digitizer = {"input.volts_per_count": scale, "input.adc_range": [0, top]}
        return counts.clip(0, top).astype(np.int16), [self.settings, digitizer]

    def count(self, volts, rail_v, *stated):
        waveforms, settings = self.recorded(volts, rail_v)
        return sipmreco.reconstruct(waveforms, [*settings, *stated])

    def learnt(self, keys=None, stated=None):
        """What `calibrate light` makes of 400 dim flashes."""
        volts, _ = self.flashes(max(200 / self.cells, 0.04), 400, keys=keys, seed=12)
        waveforms, settings = self.recorded(volts, 4 * volts.max())
        return sipmreco.calibrate.light(waveforms, [*settings, stated or {}])

    def template(self, tilt):
        """A measured pulse that grows by `tilt` in each decay time, and states that error."""
        detector = sipmreco.detector(self.settings)
        decay_ns = tail_ns(response_of(detector))
        step_ns = min(0.5, self.sample_ns / 2)
        decays = np.arange(0, 14, step_ns / decay_ns)
        volts = detector.single_pe_v(step_ns, len(decays)) * np.exp(tilt * decays)
        pulse = {"type": "template", "values": volts, "sample_ns": step_ns, "volts_per_unit": 1.0}
        return {"readout": pulse | {"tail_err": abs(tilt)}}

    def other_lights(self):
        decay_ns = self.times_ns[1]
        stretched = [self.light(stretch) for stretch in (0.7, 0.85, 1.2, 1.5)]
        return [*stretched, f"box:{2.5 * decay_ns}", f"exponential:{decay_ns / 10}"]

    def piled_up_lights(self):
        seconds = ((0.25, 1), (0.75, 0.5), (1.5, 1), (2.5, 0.3))
        return [
            f"double:{decays * self.times_ns[1]}:{size}:{self.light()}" for decays, size in seconds
        ]

    def wrong_of_clipped(self, flashes, *stated):
        """How many are unflagged and over a tenth off, and how many clip, at each of two rails."""
        volts, photons = flashes
        totals = np.zeros(2, int)
        for over in OVER_RAIL:
            rail_v = volts.max() / over
            counts = self.count(volts, rail_v, *stated)
            is_clipped = volts.max(axis=1) > rail_v
            is_off = np.abs(counts.n_photons.to_numpy() / photons - 1) > 0.1
            is_wrong = is_clipped & is_off & (counts.flags.to_numpy() == 0)
            totals += is_wrong.sum(), is_clipped.sum()
        return totals


_AMPLIFIER = {"type": "transimpedance", "feedback_ohm": 500, "feedback_pf": 4, "gbw_mhz": 1500}
_SHAPER = {"type": "poles_zeros", "poles_per_ns": [-0.04, -0.04]}
_NOISY = {"afterpulse": 0.05, "gain_spread": 0.1}
SET_UPS = {
    "LYSO, 57,600 cells, 1 GS/s": SetUp("S13360-6025PE", (0.1, 40), 1, 1024, 14, {}),
    "LYSO, 39,984 cells, 5 GS/s": SetUp(
        "S14160-3015PS", (0.1, 36), 0.2, 2048, 12, {"bandwidth_mhz": 500}
    ),
    "LaBr3, 14,400 cells, transimpedance": SetUp("S12572-025", (2, 20), 1, 1024, 14, _AMPLIFIER),
    "Plastic, 14,400 cells, afterpulses, 500 MS/s": SetUp(
        "S13360-3025PE", (0.9, 2.1, 14), 2, 512, 12, {"bandwidth_mhz": 200}, _NOISY
    ),
    "NaI, 14,400 cells, dark counts, 125 MS/s": SetUp(
        "S13360-6050PE", (5, 230), 8, 400, 12, {"bandwidth_mhz": 40}, {"dark_rate_khz": 2000}
    ),
    "LYSO, 3600 cells, 250 MS/s": SetUp(
        "S13360-3050PE", (0.5, 42), 4, 256, 14, {"bandwidth_mhz": 100}
    ),
    "LYSO, 2668 cells, shaper, 80 MS/s": SetUp("S13360-1325PE", (1, 40), 12.5, 100, 12, _SHAPER),
}
