"""The report names the faults that are planted in the cell-by-cell Monte Carlo, and no others."""

import pytest
from calorimeter import DATASHEET, PLANTED, Calorimeter
from calorimeter_outputs import expected_findings, reconstruct_runs, with_random_faults

import sipmreco

pytestmark = pytest.mark.long


def named(report):
    return {(finding.channel, finding.kind) for finding in report.findings}


@pytest.mark.parametrize("seed", [1, 2, 8])
def test_each_run_names_the_planted_channels_and_no_good_one(seed, tmp_path):
    calorimeter = Calorimeter(seed=seed, faults=PLANTED)
    expected = expected_findings(calorimeter)
    outputs = []
    for name, has_pedestal_run, output in reconstruct_runs(calorimeter, tmp_path):
        report = sipmreco.report(output)
        if has_pedestal_run:
            assert named(report) == expected, name
            outputs.append(output)
            continue
        # Dark counts may hide among the flashes, and a weak channel in a shower's steep profile.
        may_hide = {"hot", "weak"} if name == "beam" else {"hot"}
        missed = {kind for _, kind in expected - named(report)}
        assert named(report) <= expected, name
        assert missed <= may_hide, name
        for kind in missed | {"hot"}:
            assert any(f"{kind} channel could be missed" in gap for gap in report.unchecked)
    together = sipmreco.report(outputs)
    assert named(together) == expected
    assert together.unchecked == []


@pytest.mark.parametrize("seed", [104, 201], ids=["often NOISY", "one faint flash"])
def test_a_beam_and_a_datasheet_whose_rq_is_far_off_name_no_good_channel(seed, tmp_path):
    calorimeter = with_random_faults(seed)
    beam = calorimeter.beam_run(20, events=200).write(tmp_path / "beam.root")
    output = tmp_path / "counts.root"
    sipmreco.reconstruct_files(beam, output, calorimeter.datasheet(tmp_path), jobs=1)
    assert named(sipmreco.report(output)) <= expected_findings(calorimeter)


@pytest.mark.parametrize("seed", [302, 305])
def test_a_pedestal_run_does_not_take_dark_counts_for_an_afterglow(seed):
    calorimeter = with_random_faults(seed)
    (hot,) = (channel for channel, fault in calorimeter.faults.items() if fault == "hot")
    found = sipmreco.calibrate.pedestal(calorimeter.pedestal_run().waveform[:, hot], DATASHEET)
    rate_khz = 1e6 * found.settings["noise_models"]["0"]["shot_noise"]
    assert rate_khz == pytest.approx(calorimeter.towers[hot].sipm["dark_rate_khz"], rel=0.3)
