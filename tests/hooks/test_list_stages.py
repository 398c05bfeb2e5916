"""Users' stages give lists and gates as the built-in ones do."""

import awkward as ak
import pytest
import uproot

import sipmreco
from sipmreco.testing import check_stage

STAGE = '''
import awkward as ak

class Crossings(Stage):
    """Where the signal rises through 30 mV."""

    needs = ("signal_v",)
    gives = (Field(NAME, "samples", "The first sample above", "int32", PER),)

    def process(self, batch):
        above = batch["signal_v"] > 0.03
        rises = above[:, 1:] & ~above[:, :-1]
        return {NAME: ak.unflatten(np.nonzero(rises)[1] + 1, rises.sum(axis=1))}

@hookimpl
def sipmreco_stages():
    return {"crossings": Crossings}
'''
STAGES = {"reco.stages": "pedestal,unfold,correct,crossings"}


def stage(per, name="crossing_sample"):
    return STAGE.replace("PER", per).replace("NAME", repr(name))


def test_a_list_becomes_a_jagged_branch(install, tmp_path):
    install("crossings", stage('per="crossing"'))
    check_stage("crossings")
    keys = {"photons": 4000, "light": "double:500:1:box:1", "events": 5, "channels": 2}
    sipmreco.simulate_file(tmp_path / "in.root", **keys)
    sipmreco.reconstruct_files(tmp_path / "in.root", tmp_path / "out.root", STAGES)
    with uproot.open(tmp_path / "out.root") as file:
        rows = file["reco"].arrays()
    assert ak.num(rows.crossing_sample).tolist() == rows.crossing_size.tolist()
    assert rows.crossing_sample[:, 0].tolist() == [101] * 5
    assert all(set(channels) == {0, 1} for channels in rows.crossing_channel.tolist())


def test_an_undeclared_list_is_refused_with_advice(install):
    install("crossings", stage(""))
    with pytest.raises(sipmreco.SettingsError, match="declared with `per`"):
        sipmreco.reconstruct(sipmreco.simulate(photons=(10, 1e5), events=20), STAGES)


def test_a_list_of_pulses_must_be_as_long_as_the_others(install):
    install("crossings", stage('per="pulse"', "pulse_crossing"))
    with pytest.raises(sipmreco.SettingsError, match="other lengths"):
        sipmreco.reconstruct(sipmreco.simulate(photons=50), [STAGES, {"output.pulses": True}])


@pytest.mark.parametrize("name", ["pulse_time_ns", "gate_n_pe"])
def test_a_stage_keeps_a_name_that_gates_and_pulses_also_use(install, name):
    install("crossings", stage("", name).replace("ak.unflatten(np.nonzero(rises)[1] + 1, ", "("))
    counts = sipmreco.reconstruct(sipmreco.simulate(photons=4000, light="box:1", events=3), STAGES)
    assert min(counts[name]) >= 1
