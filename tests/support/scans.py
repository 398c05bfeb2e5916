"""Seeded scans from the cell-by-cell Monte Carlo, of set-ups that differ from their settings."""

from dataclasses import dataclass, field

import numpy as np

import sipmreco

N_LEVELS = 8
_EVENTS = 40
_BASELINE = 300
_DIGITIZER = {"samples": 512, "jitter_ns": 4, "baseline_counts": _BASELINE, "bits": 15}
_LIGHTS = {"box:100": 16, "box:40": 7, "scintillator:1:40": 12, "gaussian:20": 8}
"""With the photons for each cell at the brightest level."""
_TYPES = ("S13360-3025PE", "S13360-3050PE", "S13360-6025PE")


@dataclass
class SetUp:
    """What the user knows, and the truth."""

    given: dict
    truth: dict
    light: str
    seed: int
    distortions: list = field(default_factory=list)
    """Each changes the counts above the baseline."""

    @property
    def levels(self):
        cells = sipmreco.detector(self.given).sensor.cells
        return np.round(np.geomspace(max(400, cells / 20), _LIGHTS[self.light] * cells, N_LEVELS))

    def waveforms(self, run):
        """As many flashes of each level, dimmest first. Each `run` has other random numbers."""
        simulated = sipmreco.simulate(
            [self.given, self.truth],
            photons=np.repeat(self.levels, _EVENTS),
            light=self.light,
            seed=2 * self.seed + run,
            **_DIGITIZER,
        )
        counts = simulated.waveform.to_numpy() - float(_BASELINE)
        for distortion in self.distortions:
            counts = distortion(counts)
        return np.rint(_BASELINE + counts).astype(np.int16)

    def scanned(self):
        """The scan's result; and another run's counts over the truth, as [level, flash]."""
        result = sipmreco.calibrate.scan(self.waveforms(0), self.given, jobs=1)
        settings = [self.given] if result.failures else [self.given, result]
        counts = sipmreco.reconstruct(self.waveforms(1), [*settings, {"reco.systematics": True}])
        by_level = {
            name: counts[name].to_numpy().reshape(N_LEVELS, -1) / self.levels[:, None]
            for name in ("n_photons", "n_photons_down", "n_photons_up")
        }
        return result, by_level | {"flags": counts.flags.to_numpy().reshape(N_LEVELS, -1)}


def within_the_estimates(seed):
    """A sensor whose constants are as far from its type's as the errors of the estimates say."""
    random = np.random.default_rng([seed, 20])
    given = {
        "sipm.type": str(random.choice(_TYPES[:2])),
        "input.sample_ns": 1.0,
        "input.volts_per_count": 3e-4,
        "input.adc_range": [0, 2**15 - 1],
    }
    typical = sipmreco.detector(given).sensor
    cell_ff = (typical.cd_ff + typical.cq_ff) * random.normal(1, 0.03)
    cd_share = min(0.98, random.normal(typical.cd_ff / (typical.cd_ff + typical.cq_ff), 0.04))
    truth = {
        "sipm.overvoltage_v": random.normal(typical.overvoltage_v, 0.15),
        "sipm.rq_kohm": typical.rq_kohm * random.lognormal(0, 0.2),
        "sipm.cd_ff": cd_share * cell_ff,
        "sipm.cq_ff": (1 - cd_share) * cell_ff,
        "sipm.crosstalk": abs(random.normal(typical.crosstalk, 0.06)),
    }
    return SetUp(given, truth, str(random.choice(list(_LIGHTS))), seed)


def with_undescribed_effect(seed):
    """The name of an effect that the settings lack, and the set-up. Every third has a hot spot."""
    random = np.random.default_rng([seed, 21])
    set_up = within_the_estimates(seed)
    if seed % 4 == 1:  # the one type whose circuit has been measured
        set_up.given["sipm.type"] = _TYPES[2]
        set_up.truth = {
            "sipm.overvoltage_v": random.normal(5, 0.15),
            "sipm.rq_kohm": 750 * random.lognormal(0, 0.07),
        }
    others = [_echo, _knee, _two_spots, _pde_curve, _partly_covered, _afterpulses, _bias_resistor]
    effect = _hot_spot if seed % 3 == 0 else others[(seed - seed // 3 - 1) % len(others)]
    effect(set_up, random)
    return effect.__name__.strip("_").replace("_", " "), set_up


def _hot_spot(set_up, random):
    side = int(random.choice([2, 3, 5]))
    share = random.uniform(0.08, 0.35)
    light = np.full((20, 20), (1 - share) / 400)
    light[3 : 3 + side, 9 : 9 + side] += share / side**2
    set_up.truth["sipm.light_map"] = light


def _two_spots(set_up, random):
    down, across = np.mgrid[:24, :24]
    narrow = np.exp(-((across - 6) ** 2 + (down - 6) ** 2) / random.uniform(6, 20))
    wide = np.exp(-((across - 17) ** 2 + (down - 16) ** 2) / random.uniform(40, 120))
    set_up.truth["sipm.light_map"] = narrow + random.uniform(0.2, 0.6) * wide


def _echo(set_up, random):
    share = random.uniform(0.02, 0.06) * random.choice([-1, 1])
    delay = int(random.integers(20, 80))
    set_up.distortions.append(
        lambda counts: counts + share * np.pad(counts, ((0, 0), (delay, 0)))[:, :-delay]
    )


def _knee(set_up, random):
    """An amplifier whose gain drops above a share of the highest signal."""
    share = random.uniform(0.3, 0.7)
    slope = random.uniform(0.6, 0.85)

    def bent(counts):
        knee = share * counts.max(axis=1)[-_EVENTS:].mean()
        return np.minimum(counts, knee + slope * (counts - knee))

    set_up.distortions.append(bent)


def _pde_curve(set_up, random):
    set_up.truth["sipm.pde_scale_v"] = random.uniform(1.5, 6)


def _partly_covered(set_up, random):
    set_up.truth["sipm.illuminated_fraction"] = random.uniform(0.5, 0.85)


def _afterpulses(set_up, random):
    set_up.truth["sipm.afterpulse"] = random.uniform(0.04, 0.12)


def _bias_resistor(set_up, random):
    set_up.truth["readout.series_ohm"] = random.uniform(10, 40)


def worst_unflagged(counts):
    """How far the worst level with any unflagged flash is from the dimmest, as a share."""
    means = counts["n_photons"].mean(axis=1)
    return np.abs(means / means[0] - 1)[(counts["flags"] == 0).any(axis=1)].max(initial=0.0)


def true_limit(set_up, counts):
    """The count at which the error against the dimmest level reaches 5 %, or the top level's."""
    means = counts["n_photons"].mean(axis=1)
    off = np.maximum.accumulate(np.abs(means / means[0] - 1))
    return np.exp(np.interp(0.05, off, np.log(means * set_up.levels)))
