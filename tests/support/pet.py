"""LYSO crystals and their runs with a gamma source, from the cell-by-cell Monte Carlo.

    pet = Pet(seed=1)
    run = pet.source_run(2000, "Na-22")
    run.write(folder / "na22.root")
    sipmreco.reconstruct(run.waveform, DATASHEET)

Each crystal has one S13360-3050PE. Its light is proportional to the deposit.
"""

from dataclasses import dataclass

import numpy as np
import uproot

import sipmreco

LIGHT = "scintillator:0.5:40"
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
SOURCES = {
    "Na-22": {511.0: 1.8, 1274.5: 1.0},
    "Ge-68": {511.0: 1.8},
    "Cs-137": {661.7: 0.85},
    "Co-60": {1173.2: 1.0, 1332.5: 1.0},
}
"""The gammas in keV, and how many of each a decay gives."""
INTRINSIC_SIGMA = 0.034
"""The relative scatter of a crystal's light at 511 keV, before photon statistics."""

_PHOTONS_PER_KEV = 8.0
_NOMINAL_OVERVOLTAGE_V = 3.0
_ELECTRON_KEV = 511.0
_BACKSCATTERED_SHARE = 0.08
_LUTETIUM_X_RAY_KEV = 54.0
_X_RAY_ESCAPES = 0.05
_DIGITIZER = {"samples": 256, "start_ns": 90, "jitter_ns": 1, "baseline_counts": 400}


@dataclass(frozen=True)
class Crystal:
    """The truth about one channel."""

    sipm: dict
    """Its `[sipm]` table."""
    photons_per_kev: float
    """Detected ones, so with its coupling and its PDE."""
    noise_counts: float


@dataclass(frozen=True)
class Run:
    """The waveforms as [event][channel][sample], and their truth as [event][channel]."""

    waveform: np.ndarray
    deposit_kev: np.ndarray
    n_photons_true: np.ndarray
    n_pe_true: np.ndarray

    def write(self, path):
        """Write what an experiment would have, which is no truth and no settings."""
        kind = np.dtype((self.waveform.dtype, self.waveform.shape[1:]))
        with uproot.recreate(path, compression=uproot.LZ4(1)) as file:
            file.mktree("events", {"waveform": kind}).extend({"waveform": self.waveform})
        return path


class Pet:
    """The sensors are of one batch, which differs from the datasheet."""

    def __init__(self, channels=16, seed=0):
        self.channels = channels
        self.seed = seed
        random = np.random.default_rng([seed, 10])
        batch = {
            "rq_kohm": 286 * random.uniform(1.1, 1.3) ** random.choice([-1, 1]),
            "cd_ff": 84.2 * random.uniform(0.95, 1.05),
            "crosstalk": random.uniform(0.04, 0.07),
            "overvoltage_v": _NOMINAL_OVERVOLTAGE_V + random.uniform(-0.15, 0.15),
        }
        self.crystals = [_crystal(batch, random) for _ in range(channels)]

    def true_settings(self):
        """What a perfect scan would find, as a list of settings."""
        sensors = {str(n): {"sipm": crystal.sipm} for n, crystal in enumerate(self.crystals)}
        return [DATASHEET, {"channels": sensors}]

    def source_run(self, events=2000, source="Na-22", occupancy=1.0, **spectrum):
        """Each crystal is hit in the share `occupancy` of the events. See `deposits_kev`."""
        random = np.random.default_rng([self.seed, 11])
        shape = (events, self.channels)
        deposit_kev = deposits_kev(events * self.channels, source, random, **spectrum)
        return self.record(deposit_kev.reshape(shape) * (random.random(shape) < occupancy), random)

    def record(self, deposit_kev, random, intrinsic_sigma=INTRINSIC_SIGMA):
        """The run for any deposits, given as [event][channel]. It needs three events or more."""
        yields = [crystal.photons_per_kev for crystal in self.crystals]
        photons = detected_photons(deposit_kev, yields, random, intrinsic_sigma)
        simulated = [
            sipmreco.simulate(
                [DATASHEET, {"sipm": crystal.sipm}],
                photons=photons[:, channel],
                light=LIGHT,
                noise_counts=crystal.noise_counts,
                seed=int(random.integers(2**62)),
                **_DIGITIZER,
            )
            for channel, crystal in enumerate(self.crystals)
        ]
        waveform = np.stack([one.waveform.to_numpy() for one in simulated], axis=1)
        n_pe = np.stack([one.n_pe_true.to_numpy() for one in simulated], axis=1)
        return Run(waveform, deposit_kev, photons, n_pe)


def deposits_kev(events, source, random, threshold_kev=40.0, lutetium=0.0, absorbs=True):
    """What gammas leave in a crystal, above a threshold.

    `source` is a key of `SOURCES`, or like one of its values. `lutetium` is the share of the
    crystal's own decays. A scintillator that never `absorbs` a gamma is a plastic.
    """
    gammas = SOURCES[source] if isinstance(source, str) else source
    energies_kev = np.array(list(gammas))
    rates = np.array(list(gammas.values())) * energies_kev**-0.6  # hard gammas pass more often
    kept = np.empty(0)
    while len(kept) < events:
        gamma_kev = random.choice(energies_kev, events, p=rates / rates.sum())
        came_back = random.random(events) < _BACKSCATTERED_SHARE
        gamma_kev[came_back] = _scattered_kev(gamma_kev[came_back], random, highest_cosine=-0.3)
        is_absorbed = absorbs & (random.random(events) < 1 / (1 + (gamma_kev / 480) ** 1.4))
        escapes = (random.random(events) < _X_RAY_ESCAPES) & (gamma_kev > 64)
        absorbed_kev = gamma_kev - _LUTETIUM_X_RAY_KEV * escapes
        recoil_kev = gamma_kev - _scattered_kev(gamma_kev, random)
        deposit_kev = np.where(is_absorbed, absorbed_kev, recoil_kev)
        is_decay = random.random(events) < lutetium
        deposit_kev[is_decay] = _lutetium_kev(is_decay.sum(), random)
        kept = np.append(kept, deposit_kev[deposit_kev > threshold_kev])
    return kept[:events]


def detected_photons(deposit_kev, photons_per_kev, random, intrinsic_sigma=INTRINSIC_SIGMA):
    """With the crystal's scatter, which grows as the root of the deposit, and Poisson's."""
    light_kev = random.normal(deposit_kev, intrinsic_sigma * np.sqrt(511 * deposit_kev))
    return random.poisson(np.maximum(light_kev, 0) * photons_per_kev)


def _scattered_kev(gamma_kev, random, highest_cosine=1.0):
    """The gammas after one Compton scattering, by Klein and Nishina."""
    scattered_kev = np.empty_like(gamma_kev)
    waiting = np.arange(len(gamma_kev))
    while len(waiting):
        cosine = random.uniform(-1, highest_cosine, len(waiting))
        share = 1 / (1 + gamma_kev[waiting] / _ELECTRON_KEV * (1 - cosine))
        cross_section = share**2 * (share + 1 / share - 1 + cosine**2)
        scattered_kev[waiting] = share * gamma_kev[waiting]
        waiting = waiting[random.uniform(0, 2, len(waiting)) > cross_section]
    return scattered_kev


def _lutetium_kev(events, random):
    """A beta of up to 593 keV, and those of its three gammas that stay in the crystal."""
    stays = random.random((events, 3)) < [0.9, 0.5, 0.3]
    return 593 * random.beta(1.2, 2.8, events) + stays @ [88.0, 202.0, 307.0]


def _crystal(batch, random):
    overvoltage_v = random.normal(batch["overvoltage_v"], 0.08)
    relative_v = overvoltage_v / _NOMINAL_OVERVOLTAGE_V
    sipm = {
        "overvoltage_v": overvoltage_v,
        "rq_kohm": batch["rq_kohm"] * random.normal(1, 0.02),
        "cd_ff": batch["cd_ff"] * random.normal(1, 0.01),
        "crosstalk": batch["crosstalk"] * relative_v,
        "dark_rate_khz": 300 * random.lognormal(0, 0.3) * relative_v,
    }
    pde = sipmreco.detector([DATASHEET, {"sipm": sipm}]).sensor.pde
    relative_pde = pde / sipmreco.detector(DATASHEET).sensor.pde
    photons_per_kev = _PHOTONS_PER_KEV * random.lognormal(0, 0.1) * relative_pde
    return Crystal(sipm, photons_per_kev, 1.5 * random.lognormal(0, 0.07))
