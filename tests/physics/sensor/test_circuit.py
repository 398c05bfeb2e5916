"""The circuit against the paper's closed formulas, evaluated for its table 1."""

import numpy as np
import pytest
from kirchhoff_support import untriggered_cells_lowest_ns
from physics_support import paper_cells

from sipmreco._physics.sensor.circuit import ELEMENTARY_CHARGE_NC, common_voltage, load_current
from sipmreco._physics.sensor.pde import paper_curve
from sipmreco._physics.sensor.response import Template, sampled, single_pe_response
from sipmreco._physics.sensor.transfer import Transfer, modes

CIRCUIT = paper_cells().circuit


def at(transfer, times_ns):
    poles, residues, _ = modes(transfer)
    return (np.exp(np.outer(times_ns, poles)) @ residues).real * CIRCUIT.avalanche_nc(5.0)


def test_time_constants_and_gain():
    assert CIRCUIT.tau_q_ns == pytest.approx(16.65)
    poles = modes(load_current(CIRCUIT)).poles
    assert sorted(-1 / poles.real) == pytest.approx([1.37506, 76.6579], rel=1e-5)
    assert CIRCUIT.avalanche_nc(5.0) / ELEMENTARY_CHARGE_NC == pytest.approx(692_808, abs=1)


def test_amplitudes_a1_and_a2():
    poles, residues, _ = modes(load_current(CIRCUIT))
    assert residues[np.argmax(poles.real)] / residues.sum() == pytest.approx(1.148549, rel=1e-5)
    # V2 = common + V3; its two load terms are in the ratio A1 to 1 - A1.
    common = modes(common_voltage(CIRCUIT))
    v2 = [common.residues[np.argmin(abs(common.poles - p))] for p in poles] + 50 * residues
    assert v2[np.argmax(poles.real)] / v2.sum() == pytest.approx(0.663086, rel=1e-5)


def test_one_pe_on_50_ohm():
    microvolts = 1e6 * at(load_current(CIRCUIT) * Transfer(50), [1, 10, 100])
    assert microvolts == pytest.approx([67.09, 63.69, 19.69], abs=0.006)


def test_untriggered_cells_dip_lowest_when_kirchhoffs_laws_say():
    times_ns = np.arange(0, 100, 0.01)
    lowest_ns = times_ns[at(common_voltage(CIRCUIT), times_ns).argmin()]
    assert lowest_ns == pytest.approx(untriggered_cells_lowest_ns(), abs=0.01)


@pytest.mark.parametrize("step_ns", [0.25, 1.0, 16.0])
def test_sampling_keeps_the_charge(step_ns):
    shape, scale = single_pe_response(CIRCUIT, 5.0, Transfer(50))
    area_v_ns = scale * sampled(shape, step_ns, 8000).sum() * step_ns
    assert area_v_ns == pytest.approx(50 * CIRCUIT.avalanche_nc(5.0))


def test_a_template_is_itself_at_its_own_step_and_keeps_its_area_at_others():
    template = Template((0.2, 1.0, 0.5, -0.1, 0.0), 2.0)
    assert sampled(template, 2.0, 5) == pytest.approx(template.volts)
    assert sampled(template, 0.3, 40).sum() * 0.3 == pytest.approx(3.2)


def test_the_pde_curve():
    assert paper_curve(np.array([-1, 0.005, 5.0])) == pytest.approx([0, 0, 1.002], abs=5e-4)
