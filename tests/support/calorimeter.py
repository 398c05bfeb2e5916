"""A small calorimeter and its runs, from the cell-by-cell Monte Carlo.

    calorimeter = Calorimeter(seed=1, faults=PLANTED)
    muons = calorimeter.muon_run()
    muons.write(folder / "muons.root")
    sipmreco.reconstruct(muons.waveform, calorimeter.datasheet(folder))

Square towers stand in a grid, and each has one S13360-3050PE. The beam hits the middle.
"""

import math
from dataclasses import dataclass

import numpy as np
import uproot

import sipmreco

BEAM_GEV = (2, 5, 10, 20, 50)
MIP_GEV = 0.05
"""The most probable deposit of a muon in a tower."""
PITCH_MM = 20.0
LIGHT = "scintillator:1:8"
DATASHEET = {
    "sipm.type": "S13360-3050PE",
    "input.sample_ns": 2,
    "input.volts_per_count": 2.5e-4,
    "input.polarity": "positive",
    "input.adc_range": [0, 16383],
    "readout.gain": 2,
    "readout.bandwidth_mhz": 100,
}
"""All that a user knows before any calibration."""

PLANTED = {3: "dead", 9: "noisy", 22: "hot", 13: "low_bias", 27: "badly_coupled"}
"""One of each fault, for 32 channels. The central channels are 11, 12, 19 and 20."""
FAULTS = {
    "dead": {"coupling": 0.0, "dark_rate_khz": 0.0},  # no bias: only the amplifier's noise is left
    "noisy": {"noise_counts": 6.0},
    "hot": {"dark_rate_khz": 50.0},
    "low_bias": {"overvoltage_v": 0.6},
    "badly_coupled": {"coupling": 0.4},
}
"""The factors by which each fault changes a tower."""

_PHOTONS_PER_GEV = 1100
_NOMINAL_OVERVOLTAGE_V = 3.0
_BEAM_SPREAD_MM = 3.0
_SHOWER_PARTS = ((0.75, 8.0), (0.25, 25.0))
"""The core and the halo: each one's share of the energy, and the mm in which it falls by e."""
_SAMPLING_TERM = 0.08
"""The relative scatter of a deposit of 1 GeV."""
_LANDAU_MODE = -0.22278
_LANDAU_WIDTH = 0.07
_LONGEST_LANDAU_TAIL = 20
_DIGITIZER = {"samples": 192, "start_ns": 90, "jitter_ns": 1, "baseline_counts": 400}


@dataclass(frozen=True)
class Tower:
    """The truth about one channel."""

    sipm: dict
    """Its `[sipm]` table."""
    photons_per_gev: float
    """Detected ones, so with its coupling and its PDE."""
    noise_counts: float


@dataclass(frozen=True)
class Run:
    """The waveforms as [event][channel][sample], and their truth as [event][channel]."""

    waveform: np.ndarray
    deposit_gev: np.ndarray
    n_photons_true: np.ndarray
    n_pe_true: np.ndarray
    beam_gev: float = 0.0

    def write(self, path):
        """Write what an experiment would have, which is no truth and no settings."""
        beam_gev = np.full(len(self.waveform), float(self.beam_gev))
        branches = {"waveform": self.waveform, "beam_gev": beam_gev}
        types = {name: np.dtype((a.dtype, a.shape[1:])) for name, a in branches.items()}
        with uproot.recreate(path, compression=uproot.LZ4(1)) as file:
            file.mktree("events", types).extend(branches)
        return path


class Calorimeter:
    """`faults` maps channels to keys of `FAULTS`. It leaves all other channels as they are."""

    def __init__(self, channels=32, seed=0, faults=None):
        self.channels = channels
        self.seed = seed
        self.faults = dict(faults or {})
        n_columns = min(channels, math.ceil(math.sqrt(2 * channels)))
        rows, columns = np.divmod(np.arange(channels), n_columns)
        self.x_mm = PITCH_MM * (columns - columns.max() / 2)
        self.y_mm = PITCH_MM * (rows - rows.max() / 2)
        random = np.random.default_rng([seed, 0])
        batch = {
            "rq_kohm": 286 * random.uniform(1.1, 1.3) ** random.choice([-1, 1]),
            "cd_ff": 84.2 * random.uniform(0.95, 1.05),
            "crosstalk": random.uniform(0.04, 0.07),
            "overvoltage_v": _NOMINAL_OVERVOLTAGE_V + random.uniform(-0.15, 0.15),
        }
        self.towers = [_tower(batch, self.faults.get(n), random) for n in range(channels)]

    def write_channel_table(self, path):
        rows = [f"{n},{self.x_mm[n]:g},{self.y_mm[n]:g}\n" for n in range(self.channels)]
        path.write_text("channel,x,y\n" + "".join(rows))
        return path

    def datasheet(self, folder):
        """`DATASHEET`, and a channel table with the positions, which is written into `folder`."""
        table = self.write_channel_table(folder / "channels.csv")
        return DATASHEET | {"channels.table": str(table)}

    def true_settings(self):
        """What perfect calibrations would find, as a list of settings."""
        sensors = {str(n): {"sipm": tower.sipm} for n, tower in enumerate(self.towers)}
        return [DATASHEET, {"channels": sensors}]

    def pedestal_run(self, events=300):
        """Random triggers, which hold noise and dark counts."""
        random = np.random.default_rng([self.seed, 1])
        return self.record(np.zeros((events, self.channels)), random)

    def muon_run(self, events=400, occupancy=1.0):
        """Each tower is crossed by a muon in the share `occupancy` of the events."""
        random = np.random.default_rng([self.seed, 2])
        shape = (events, self.channels)
        mips = 1 + _LANDAU_WIDTH * (landau(random, shape) - _LANDAU_MODE)
        is_crossed = random.random(shape) < occupancy
        return self.record(MIP_GEV * np.clip(mips, 0, _LONGEST_LANDAU_TAIL) * is_crossed, random)

    def beam_run(self, beam_gev, events=100, aim_mm=(0.0, 0.0)):
        """Electrons of one energy. Nothing leaks, so the mean sum of the deposits is `beam_gev`."""
        random = np.random.default_rng([self.seed, 3, round(1000 * beam_gev)])
        hit_x_mm = random.normal(aim_mm[0], _BEAM_SPREAD_MM, (events, 1))
        hit_y_mm = random.normal(aim_mm[1], _BEAM_SPREAD_MM, (events, 1))
        distance_mm = np.hypot(self.x_mm - hit_x_mm, self.y_mm - hit_y_mm)
        mean_gev = np.zeros_like(distance_mm)
        for share, length_mm in _SHOWER_PARTS:
            profile = np.exp(-distance_mm / length_mm)
            mean_gev += beam_gev * share * profile / profile.sum(axis=1, keepdims=True)
        quantum_gev = _SAMPLING_TERM**2
        deposit_gev = random.gamma(mean_gev / quantum_gev, quantum_gev)
        return self.record(deposit_gev, random, beam_gev)

    def record(self, deposit_gev, random, beam_gev=0.0):
        """The run for any deposits, given as [event][channel]. It needs three events or more."""
        photons = random.poisson(deposit_gev * [tower.photons_per_gev for tower in self.towers])
        simulated = [
            sipmreco.simulate(
                [DATASHEET, {"sipm": tower.sipm}],
                photons=photons[:, channel],
                light=LIGHT,
                noise_counts=tower.noise_counts,
                seed=int(random.integers(2**62)),
                **_DIGITIZER,
            )
            for channel, tower in enumerate(self.towers)
        ]
        waveform = np.stack([one.waveform.to_numpy() for one in simulated], axis=1)
        n_pe = np.stack([one.n_pe_true.to_numpy() for one in simulated], axis=1)
        return Run(waveform, deposit_gev, photons, n_pe, beam_gev)


def _tower(batch, fault, random):
    """The sensors of one batch differ a little from each other, and their couplings more."""
    drawn = {
        "overvoltage_v": random.normal(batch["overvoltage_v"], 0.08),
        "coupling": random.lognormal(0, 0.08),
        "dark_rate_khz": 300 * random.lognormal(0, 0.3),
        "noise_counts": 1.5 * random.lognormal(0, 0.07),
    }
    for key, factor in FAULTS[fault].items() if fault else ():
        drawn[key] *= factor
    relative_v = drawn["overvoltage_v"] / _NOMINAL_OVERVOLTAGE_V
    sipm = {
        "overvoltage_v": drawn["overvoltage_v"],
        "rq_kohm": batch["rq_kohm"] * random.normal(1, 0.02),
        "cd_ff": batch["cd_ff"] * random.normal(1, 0.01),
        "crosstalk": batch["crosstalk"] * relative_v,
        "dark_rate_khz": drawn["dark_rate_khz"] * relative_v,
    }
    pde = sipmreco.detector([DATASHEET, {"sipm": sipm}]).sensor.pde
    relative_pde = pde / sipmreco.detector(DATASHEET).sensor.pde
    return Tower(sipm, _PHOTONS_PER_GEV * drawn["coupling"] * relative_pde, drawn["noise_counts"])


def landau(random, shape):
    """Landau's variable lambda, by the method of Chambers, Mallows and Stuck."""
    angle = random.uniform(0, np.pi, shape)
    weight = random.standard_exponential(shape)
    return -angle / np.tan(angle) - np.log(weight * np.sin(angle) / angle)
