"""How right `calibrate energy` finds lines and muons, in spectra that are drawn without waveforms.

python benchmarks/energy_spectra.py [RUNS]
"""

import contextlib
import sys
from pathlib import Path

import numpy as np

from sipmreco._calibration.energy.lines import find_lines
from sipmreco._calibration.energy.mip import find_mip
from sipmreco._calibration.energy.spectrum import Spectrum
from sipmreco._calibration.result import NotMeasurableError

sys.path.append(str(Path(__file__).parents[1] / "tests" / "support"))
import pet
import plain_spectra
from muons import muon_counts


def gammas(events, source, lines=None, photons_per_kev=8.0, sigma=pet.INTRINSIC_SIGMA, **spectrum):
    """A function that draws a run, and gives its lowest line over the truth, with the error."""
    lines = lines or list(pet.SOURCES[source])

    def measure(random):
        deposits_kev = pet.deposits_kev(events, source, random, **spectrum)
        counts = pet.detected_photons(deposits_kev, photons_per_kev, random, sigma)
        line = find_lines(counts, lines, 0.25 * (1 - lines[0] / lines[-1]))[0]
        return np.array([line.position, line.error]) / (photons_per_kev * lines[0])

    return measure


def muons(events, photons, **spectrum):
    """The same for the most probable value."""

    def measure(random):
        mip = find_mip(Spectrum.of(muon_counts(events, photons, random, **spectrum)))
        return np.array([mip.position, mip.error]) / photons

    return measure


def plain_lines(events, continuum):
    """The same for Gaussian lines of Na-22, 10 % wide."""

    def measure(random):
        counts, places = plain_spectra.gaussian_lines(NA22, continuum, 0.1, events, random)
        line = find_lines(counts, NA22, 0.15)[0]
        return np.array([line.position, line.error]) / places[0]

    return measure


def particles(events, photons, shape, width):
    """The same for deposits of another shape than Landau's."""

    def measure(random):
        mip = find_mip(Spectrum.of(plain_spectra.particles(shape, width, photons, events, random)))
        return np.array([mip.position, mip.error]) / photons

    return measure


def led(events, photons, jitter):
    """The same for steady light, which must be refused."""

    def measure(random):
        mip = find_mip(Spectrum.of(plain_spectra.led(photons, events, random, jitter=jitter)))
        return np.array([mip.position, mip.error]) / photons

    return measure


NA22 = [511, 1274.5]
CASES = {
    "Na-22, 1,000 events": gammas(1000, "Na-22"),
    "Na-22, 2,000 events": gammas(2000, "Na-22"),
    "Na-22, 50,000 events": gammas(50000, "Na-22"),
    "Na-22, 5,000 events, half from Lu-176": gammas(5000, "Na-22", lutetium=0.5),
    "Na-22, 3,000 events above 400 keV": gammas(3000, "Na-22", threshold_kev=400),
    "Na-22, 5,000 events, 19 % FWHM": gammas(5000, "Na-22", photons_per_kev=0.5, sigma=0.05),
    "Cs-137, 2,000 events": gammas(2000, "Cs-137"),
    "Co-60, 5,000 events": gammas(5000, "Co-60"),
    "Na-22, 600 events on a flat continuum": plain_lines(600, "flat"),
    "Na-22, 3,000 events on an exponential": plain_lines(3000, "exponential"),
    "400 muons of 55 photons": muons(400, 55),
    "20,000 muons of 55 photons": muons(20000, 55),
    "1,000 muons of 10 photons, 90 % empty": muons(10000, 10, occupancy=0.1),
    "2,000 muons of 20 photons, 2 dark counts": muons(10000, 20, occupancy=0.2, dark=2),
    "2,000 muons of 30 photons, 20 % grazing": muons(4000, 30, occupancy=0.5, grazing=0.2),
    "2,000 muons of 2,000 photons": muons(2000, 2000),
    "2,000 of 55 photons, Moyal, 10 % wide": particles(2000, 55, "Moyal", 0.1),
    "2,000 of 55 photons, Vavilov, kappa 0.2": particles(2000, 55, "Vavilov", 0.07),
    "2,000 of 55 photons, log-normal, 20 % wide": particles(2000, 55, "log-normal", 0.2),
    "Wrong: Cs-137 as Na-22": gammas(5000, "Cs-137", NA22),
    "Wrong: Co-60 as Na-22": gammas(5000, "Co-60", NA22),
    "Wrong: Ge-68 and Lu-176 as Na-22": gammas(5000, "Ge-68", NA22, lutetium=0.3),
    "Wrong: Na-22 in plastic": gammas(5000, "Na-22", absorbs=False),
    "Wrong: Cs-137 in plastic": gammas(5000, "Cs-137", absorbs=False),
    "Wrong: Cs-137 in plastic, 50,000 events": gammas(50000, "Cs-137", absorbs=False),
    "Wrong: Cs-137 in dim plastic": gammas(20000, "Cs-137", photons_per_kev=0.2, absorbs=False),
    "Wrong: 8 dark counts as muons": muons(5000, 8, occupancy=0, dark=8),
    "Wrong: an LED of 55 photons as muons": led(2000, 55, 0.05),
    "Wrong: an LED of 1,000 photons as muons": led(2000, 1000, 0.03),
}


def main(n_runs):
    print(f"{'':44}refused  bias %  scatter %  error %")
    for name, measure in CASES.items():
        found = []
        for seed in range(n_runs):
            with contextlib.suppress(NotMeasurableError):
                found.append(measure(np.random.default_rng(seed)))
        row = f"{name:44}{n_runs - len(found):7}"
        if found:
            ratios, errors = 100 * np.array(found).T
            row += f"{ratios.mean() - 100:8.2f}{ratios.std():11.2f}{np.median(errors):9.2f}"
        print(row, flush=True)


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 50)
