"""The figures of docs/calibration.md, and those of docs/accuracy.md that need a calibration.

python benchmarks/calibrations.py [pulse] [scan] [double-pulse] [pde] [real]
"""

import logging
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import uproot
from scipy.optimize import curve_fit

import sipmreco

ROOT = Path(__file__).resolve().parents[1]
sys.path.insert(0, str(ROOT / "tests" / "calibration"))
import double_pulse_support as pairs  # noqa: E402
import pde_support  # noqa: E402
from test_scan_effects import UNDESCRIBED, scanned  # noqa: E402

DATA = ROOT.parent / "shared" / "data"


def rms(values):
    return np.sqrt(np.mean(np.square(values), axis=0))


def pulse(folder):
    """6000 laser flashes of 400 photons behind an amplifier that is not declared."""
    known = {"sipm.type": "S13360-6025PE", "input.sample_ns": 1, "input.volts_per_count": 2.5e-4}
    keys = {"photons": 400, "poisson": True, "light": "gaussian:0.05", "jitter_ns": 1}
    off = []
    for seed in range(10, 20):
        run = sipmreco.simulate([known, {"readout.gain": 12}], events=6000, seed=seed, **keys)
        results = [sipmreco.calibrate.pulse(run.waveform, known, gain=g) for g in (None, 12)]
        off.append([r.values["mean_pe"] / np.mean(run.n_pe_true) - 1 for r in results])
    for name, own in zip(("photon statistics", "the gain"), np.transpose(off), strict=True):
        print(f"from {name}: scale off by {rms(own):.1%} RMS, at worst {np.abs(own).max():.1%}")


def scan(folder):
    effects = {"sipm.spot_sigma": 0.25, "readout.cable_ns": 0.05, "readout.compression_v": 4}
    for name, set_up in ({"nothing": ({},), "three effects": (effects,)} | UNDESCRIBED).items():
        began = time.perf_counter()
        result, ratios, flags = scanned(folder, *set_up)
        unflagged = ratios[(flags == 0).any(axis=1)]
        print(
            f"{name}: {result.verdict}, kept {result.record['effects']}; {len(unflagged)} of 6 "
            f"levels unflagged, at worst {np.abs(unflagged - 1).max():.1%} off the truth and "
            f"{np.abs(unflagged / ratios[0] - 1).max():.1%} off the dimmest; "
            f"{time.perf_counter() - began:.0f} s"
        )


def double_pulse(folder):
    delays_ns = [-100, -50, -20, -10, 0, 5, 10, 20, 35, 50, 100, 200, 400]
    tables = (
        pairs.measured_rows(s, [55.15, 56.15, 57.15, 58.15], delays_ns, 20) for s in range(12)
    )
    fits = [
        sipmreco.calibrate.double_pulse(pairs.write_table(folder / "r2.csv", rows), pairs.START)
        for rows in tables
    ]
    for name, true in pairs.TRUTH.items():
        values, errors = np.array([(fit.values[name], fit.errors[name]) for fit in fits]).T
        pulls = (values - true) / errors
        print(f"{name}: error {np.median(errors):.2g}, pulls {rms(pulls):.1f} RMS")


def pde(folder):
    bias_v, pulls = np.arange(50.8, 58, 0.1), []
    for seed in range(20):
        fit = sipmreco.calibrate.pde(pde_support.write_scan(folder / "pde.csv", bias_v, seed=seed))
        off_v = fit.values["breakdown_v"] - 51.9
        pulls.append((1e3 * off_v, off_v / fit.errors["breakdown_v"]))
    print("breakdown off by {:.0f} mV RMS, pulls {:.1f} RMS".format(*rms(pulls)))


def peak(values, centre):
    """The position and width of a Gaussian near `centre`."""
    counts, edges = np.histogram(values, 50, (centre - 0.25, centre + 0.25))

    def gaussian(x, height, mean, sigma):
        return height * np.exp(-(((x - mean) / sigma) ** 2) / 2)

    start = counts.max(), edges[np.argmax(counts)], 0.05
    return curve_fit(gaussian, edges[:-1] + 0.005, counts, start)[0][1:]


def real(folder):
    """The public runs of docs/architecture.md."""
    scales = {"input.sample_ns": 2, "input.volts_per_count": 7.874e-4}
    for name, branch, empty, step in (
        ("umd_laser.root", "events/waveform", -14, 115.5),
        ("umd_low_light.root", "DataTree/waveforms", 4, 129.3),
    ):
        samples = uproot.open(DATA / name)[branch].array(entry_stop=20_000).to_numpy()
        result = sipmreco.calibrate.spe(DATA / name, scales)
        counts = sipmreco.reconstruct(samples, [result, {"gates.flash": [0, 40]}])
        plain = (-samples[:, :50].sum(axis=1, dtype=float) - empty) / step
        print(
            f"{name}: {result.verdict}; peaks at",
            *(f"{peak(counts.n_pe.to_numpy(), n)[0]:.2f}" for n in range(5)),
            f"; width {peak(counts.flash_n_pe.to_numpy(), 1)[1]:.3f}, of a sum "
            f"{peak(plain, 1)[1]:.3f}; {np.mean(counts.flash_flags != 0):.2%} of gates flagged",
        )
    drs4 = -uproot.open(DATA / "drs4_pickup.root")["events/waveform"].array().to_numpy().astype(int)
    module = np.fromfile(DATA / "wavedump_module.dat", "<u2")[: 293 * 418].reshape(293, -1)[:, 12:]
    top = int(np.argmax(module.mean(axis=0)))
    _beside_a_sum("drs4_pickup.root", drs4, (20, 540), (575, 632))
    _beside_a_sum("wavedump_module.dat", module, (0, top - 25), (top - 20, top + 100))


def _beside_a_sum(name, samples, dark, lit):
    result = sipmreco.calibrate.pulse(samples, {"input.sample_ns": 1, "input.volts_per_count": 1})
    counts = sipmreco.reconstruct(samples, [result, {"gates.flash": [lit[0] - 15, lit[1]]}])
    above = samples - samples[:, slice(*dark)].mean(axis=1, keepdims=True)
    sums = above[:, slice(*lit)].sum(axis=1)
    print(f"{name}: {np.mean(counts.flags != 0):.1%} flagged; the sum spreads by ", end="")
    print(f"{sums.std() / sums.mean():.1%}", end="")
    for branch in ("n_pe", "flash_n_pe"):
        ratios = counts[branch].to_numpy() / sums
        off = ratios / np.median(ratios) - 1
        print(f"; {branch} differs from it by {1.48 * np.median(np.abs(off)):.1%}", end="")
    print()


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    parts = {"pulse": pulse, "scan": scan, "double-pulse": double_pulse, "pde": pde, "real": real}
    with tempfile.TemporaryDirectory() as temporary:
        for part in sys.argv[1:] or parts:
            print(f"== {part}", flush=True)
            parts[part](Path(temporary))
