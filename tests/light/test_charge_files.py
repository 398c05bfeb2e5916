"""`reco` on an ntuple of charges."""

from pathlib import Path

import awkward as ak
import numpy as np
import pytest
import uproot

import sipmreco
from sipmreco import Flag

STATIC = {
    "sipm": {"type": "S13360-3050CS", "crosstalk": 0, "cq_ff": 0, "exact": True},
    "readout.load_ohm": 0.01,
    "light.shape": "box:0",
    "input": {"charge_branch": "adc", "charge_per_pe": 4, "charge_pedestal": 100},
}
PHOTONS = np.random.default_rng(0).uniform(10, 5000, (60, 3))


def adc(photons, cells=3600, per_pe=4, pedestal=100):
    """By the static formula, which holds for an instant flash."""
    return pedestal - per_pe * cells * np.expm1(-photons / cells)


def write(name="in.root", **branches):
    with uproot.recreate(name) as file:
        types = {key: ak.type(values).content for key, values in branches.items()}
        file.mktree("events", types).extend(branches)
    return name


def reco(*settings, inputs="in.root", **keys):
    sipmreco.reconstruct_files(inputs, "out.root", [STATIC, *settings], overwrite=True, **keys)
    return uproot.open("out.root")["reco"].arrays()


def close(found, expected):
    return ak.almost_equal(found, expected, rtol=1e-3, check_regular=False, dtype_exact=False)


def test_each_layout():
    charges = adc(PHOTONS)
    lists = ak.from_regular(charges)[PHOTONS.tolist() > ak.Array([[2000]] * 60)[:, 0]]
    numbers = ak.local_index(lists) + 10
    named = {f"q{n}": charges[:, n] for n in range(3)}
    write(adc=charges, hits=lists, id=numbers, **named)
    assert close(reco().n_photons, PHOTONS)
    assert close(reco({"input.charge_branch": "q1"}).n_photons, PHOTONS[:, 1])
    assert close(reco({"input.charge_branch": "q*"}).n_photons, PHOTONS)
    assert close(reco({"input.select_channels": [0, 2]}).n_photons, PHOTONS[:, ::2])
    hits = reco({"input.charge_branch": "hits", "input.channel_branch": "id"})
    assert close(hits.n_pe, (lists - 100) / 4)
    assert hits.channel.tolist() == numbers.tolist()


def test_channels_energies_sums_threads_and_jobs():
    Path("channels.csv").write_text("channel,charge_per_pe,cells,per_photon\n1,-2,1800,3\n")
    charges = adc(PHOTONS, np.array([3600, 1800, 3600]), np.array([4, -2, 4]))
    write(adc=charges, event=np.arange(60))
    settings = {"channels.table": "channels.csv", "energy.per_photon": 2, "sums.all": "all"}
    settings |= {"output.copy_branches": ["event"], "reco.systematics": True}
    rows = reco(settings, jobs=1)
    assert close(rows.all_energy, PHOTONS @ [2, 3, 2])
    assert not ak.any(rows.all_flags)
    assert ak.all(rows.n_photons_up > rows.n_photons)
    assert reco(settings, jobs=2, chunk=7).tolist() == rows.tolist()
    assert reco(sipmreco.inspect("out.root")).tolist() == rows.tolist()
    folder = sipmreco.jobs("in.root", "jobs", [STATIC, settings], parts=2, kernels=False)
    for part in range(2):
        folder.run(part)
    sipmreco.merge(folder, "merged.root")
    assert uproot.open("merged.root")["reco"].arrays().tolist() == rows.tolist()


def test_conditions():
    runs = np.repeat([1, 2, 3], 20)
    write(adc=adc(PHOTONS[:, 0], per_pe=np.where(runs == 1, 4, 5)), run=runs)
    Path("runs.csv").write_text("first,last,charge_per_pe\n1,1,4\n2,2,5\n")
    settings = {"conditions": {"table": "runs.csv", "branch": "run"}}
    with pytest.raises(sipmreco.SettingsError, match="covers run = 3"):
        reco(settings)
    rows = reco(settings, {"conditions.uncovered": "flag"})
    assert close(rows.n_photons, PHOTONS[:, 0] * (runs < 3))
    assert set(rows.flags[40:].tolist()) == {Flag.UNCOVERED | Flag.EMPTY}


def test_rails_suppression_and_a_second_gain():
    photons = np.array([0.0, 100, 3000])
    high = np.minimum(adc(photons), 4095) * (photons > 0)
    write(adc=np.column_stack([high, adc(photons, per_pe=0.5) * (photons > 0)]))
    settings = {"input.adc_range": [0, 4095], "input.missing_value": 0}
    settings["channels.1.input.charge_per_pe"] = 0.5
    assert reco(settings).flags.tolist() == [[0, 0], [0, 0], [Flag.CLIPPED, 0]]
    paired = reco(settings, {"channels.0.input.low_gain_channel": 1})
    assert close(paired.n_photons[:, 0], photons)
    assert paired.low_gain[:, 0].tolist() == [False, False, True]


def test_a_wrong_sign_is_named():
    write(adc=adc(PHOTONS, per_pe=-4))
    summary = sipmreco.reconstruct_files("in.root", "out.root", STATIC)
    assert "the sign of input.charge_per_pe" in str(summary)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"input.charge_branch": "adx"}, "did you mean 'adc'"),
        ({"input.charge_per_pe": 0}, "cannot be zero"),
        ({"input": {"charge_branch": "adc", "branch": "adc"}}, "takes their place"),
        ({"output.pulses": True}, "output.pulses needs waveforms"),
        ({"gates.early": [0, 9]}, "light.gate_ns"),
        ({"reco.stages": ["pedestal"]}, "a bare charge does not have it"),
        ({"sipm.background_ghz": "measured"}, "give a rate"),
    ],
)
def test_refusals(settings, message):
    write(adc=adc(PHOTONS))
    with pytest.raises(sipmreco.SipmrecoError, match=message):
        reco(settings)


def test_what_is_missing_is_named():
    write(adc=adc(PHOTONS[:, 0]))
    sensor = {"sipm.type": "ideal"}
    with pytest.raises(sipmreco.InputError, match=r"input\.charge_branch"):
        sipmreco.reconstruct_files("in.root", "out.root", sensor)
    with pytest.raises(sipmreco.SettingsError, match=r"input\.charge_per_pe"):
        sipmreco.reconstruct_files("in.root", "out.root", sensor | {"input.charge_branch": "adc"})
    with pytest.raises(sipmreco.SettingsError, match="needs waveforms"):
        sipmreco.calibrate.pedestal("in.root", STATIC)
    with pytest.raises(sipmreco.SettingsError, match="no waveform to draw"):
        sipmreco.plot.event("in.root", settings=STATIC)
    assert "input.charge_branch" in str(sipmreco.inspect("in.root"))
