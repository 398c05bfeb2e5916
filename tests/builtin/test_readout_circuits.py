"""The readouts, against ngspice and against scipy's filters."""

import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
from scipy import signal

from sipmreco._hooks.detector import cells_of, response_of
from sipmreco._physics.sensor.cell_table import cell_table
from sipmreco._physics.sensor.response import sampled
from sipmreco._settings.detectors import make_detector

NETLISTS = Path(__file__).with_name("netlists")
AMPLIFIER = {"type": "transimpedance"}
CIRCUITS = {
    "shunt": {"load_ohm": 50},
    "bias_resistor": {"load_ohm": 25, "series_ohm": 100},
    "bias_decoupled": {"load_ohm": 50, "series_ohm": 1000, "decoupling_nf": 2},
    "transimpedance": AMPLIFIER | {"feedback_ohm": 1000, "feedback_pf": 10, "gbw_mhz": 500},
    "transimpedance_biased": AMPLIFIER
    | {"feedback_ohm": 470, "feedback_pf": 3, "gbw_mhz": 1600, "input_ohm": 10}
    | {"series_ohm": 100, "decoupling_nf": 10},
}


def detector_with(readout):
    return make_detector({"sipm": {"type": "S13360-6025PE"}, "readout": readout})[0]


def pulse_v(readout, step_ns, count):
    shape, scale = response_of(detector_with(readout))
    return scale * sampled(shape, step_ns, count)


def mismatch(found, expected):
    """The largest difference, as a share of the peak."""
    return np.abs(found - expected).max() / np.abs(expected).max()


@pytest.mark.external
@pytest.mark.skipif(not shutil.which("ngspice"), reason="ngspice is not installed")
@pytest.mark.parametrize("name", CIRCUITS)
def test_output_and_cell_voltages_agree_with_ngspice(name, tmp_path):
    shutil.copytree(NETLISTS, tmp_path, dirs_exist_ok=True)
    subprocess.run(["ngspice", "-b", f"{name}.cir"], cwd=tmp_path, check=True, capture_output=True)
    seconds, output_v, untriggered_v, triggered_v = np.loadtxt(tmp_path / "voltages.txt")[1:].T
    times_ns = np.arange(1.0, 601.0)
    assert seconds * 1e9 == pytest.approx(times_ns)

    def after_even_charge(pole):
        return np.exp(pole * times_ns) * -np.expm1(-pole) / pole

    # The very numbers that the Monte Carlo and the correction work with.
    (cells,) = cell_table([cells_of(detector_with(CIRCUITS[name]))]).records
    modes = [*zip(cells["pole"], cells["residue"], strict=True)][: cells["n_modes"]]
    common_v = 5.0 * sum(residue * after_even_charge(pole) for pole, residue in modes).real
    own_v = -5.0 * after_even_charge(-1 / cells["tau_q_ns"])

    found = {
        "output": mismatch(pulse_v(CIRCUITS[name], 1.0, 600), output_v),
        "untriggered": mismatch(common_v, untriggered_v),
        "triggered": mismatch(common_v + own_v, triggered_v),
    }
    assert max(found.values()) < 2e-4, found


@pytest.mark.external
@pytest.mark.skipif(not shutil.which("ngspice"), reason="ngspice is not installed")
@pytest.mark.parametrize(("name", "count"), [("parallel", 4), ("series", 2)])
def test_ganged_sensors_agree_with_ngspice(name, count, tmp_path):
    shutil.copytree(NETLISTS, tmp_path, dirs_exist_ok=True)
    subprocess.run(["ngspice", "-b", f"{name}.cir"], cwd=tmp_path, check=True, capture_output=True)
    _, output_v, mean_cell_v = np.loadtxt(tmp_path / "voltages.txt")[1:].T
    detector = make_detector({"sipm": {"type": "S13360-6025PE", f"in_{name}": count}})[0]
    (cells,), (shape, scale) = cell_table([cells_of(detector)]).records, response_of(detector)
    poles = np.append(cells["pole"][: cells["n_modes"]], -1 / cells["tau_q_ns"])
    residues = np.append(cells["residue"][: cells["n_modes"]], -1 / cells["lit_cells"])
    decays = np.exp(np.outer(np.arange(1.0, 601.0), poles)) * -np.expm1(-poles) / poles
    assert mismatch(scale * sampled(shape, 1.0, 600), output_v) < 2e-4
    assert mismatch(5.0 * (decays @ residues).real, mean_cell_v) < 2e-4


def paper_output():
    """V3 of the paper's section 3.1, as polynomials in s, in ns, ohm, nF and nC."""
    cells, rs, rq, cd, cq, cg = 57600, 50.0, 750e3, 20.6e-6, 1.6e-6, 41.1e-3
    c1 = cd * (cells * rs + rq) + cg * rs + cq * rq
    c2 = rs * rq * (cg * cq + cd * (cg + cells * cq))
    return 5.0 * (cd + cq) * rs * np.array([rq * cq, 1.0]), [c2, c1, 1.0]


def low_pass(tau_ns):
    return [1.0], [tau_ns, 1.0]


def high_pass(tau_ns):
    return signal.butter(1, 1 / tau_ns, "highpass", analog=True)


def butterworth(mhz):
    return signal.butter(2, 2e-3 * np.pi * mhz, analog=True)


def shaper(poles, zeros=()):
    return {"type": "poles_zeros", "poles_per_ns": poles, "zeros_per_ns": zeros}


FILTERS = {
    "bandwidth": ({"bandwidth_mhz": 125}, [butterworth(125)]),
    "coupling": ({"coupling_ns": 500}, [high_pass(500)]),
    "amplifier": (
        {"gain": 20, "bandwidth_mhz": 350, "coupling_ns": 100},
        [([20.0], [1.0]), butterworth(350), high_pass(100)],
    ),
    "two poles": (shaper([-1 / 5, -1 / 30]), [low_pass(5), low_pass(30)]),
    "repeated pole": (shaper([-0.1, -0.1]), [low_pass(10)] * 2),
    "nearly repeated pole": (shaper([-0.1, -0.10005]), [low_pass(10), low_pass(1 / 0.10005)]),
    "the sensor's own pole": (shaper([-1 / 76.6579]), [low_pass(76.6579)]),
    "pole-zero cancellation": (shaper([-0.1], [-1 / 76.6579]), [([76.6579, 1.0], [10.0, 1.0])]),
    "ringing": (shaper([[-0.03, 0.2]]), [([0.0409], [1.0, 0.06, 0.0409])]),
    "repeated pair": (shaper([[-0.1, 0.1]] * 2), [([0.02], [1.0, 0.2, 0.02])] * 2),
    **{
        f"CR-RC^{order}": (
            shaper([-1 / 25] * (order + 1), [0]),
            [high_pass(25), *[low_pass(25)] * order],
        )
        for order in (1, 2, 4, 7)
    },
}


@pytest.mark.parametrize("step_ns", [0.25, 4.0])
@pytest.mark.parametrize("name", FILTERS)
def test_filters_agree_with_scipy(name, step_ns):
    readout, filters = FILTERS[name]
    above, below = paper_output()
    for numerator, denominator in filters:
        above, below = np.polymul(above, numerator), np.polymul(below, denominator)
    count = round(800 / step_ns)
    size = above[0] / below[0]  # scipy would drop coefficients this small
    _, step = signal.step((above / size, below), T=np.arange(count + 1) * step_ns)
    found = mismatch(pulse_v(readout, step_ns, count), size * np.diff(step) / step_ns)
    assert found < 1e-6
