"""A plugin that had a name before sipmreco did keeps it."""

import pytest

import sipmreco

STAGE = """
class Keys(Settings):
    per_photon: float = 2.0
    offset: float = 0.0

class Calorimeter(Stage):
    Settings = Keys
    needs = ("n_photons",)
    gives = (Field("energy", "GeV", "The plugin's"),)

    def process(self, batch):
        return {{"energy": self.settings.per_photon * batch["n_photons"] + self.settings.offset}}

@hookimpl
def sipmreco_stages():
    return {{"{name}": Calorimeter}}
"""


@pytest.fixture(scope="module")
def events():
    return sipmreco.simulate(photons=1000, events=2, samples=600)


def listing(name):
    return {"reco.stages": ["pedestal", "unfold", "correct", name]}


@pytest.mark.parametrize("name", ["energy", "sums", "light", "calorimeter"])
def test_a_stage_keeps_its_table_and_its_field(install, events, name):
    install("own-energy", STAGE.format(name=name))
    counts = sipmreco.reconstruct(events, listing(name) | {name: {"per_photon": 3, "offset": 1}})
    assert counts.energy.to_list() == (3 * counts.n_photons + 1).to_list()
    assert "energy_err" not in counts.fields
    again = sipmreco.reconstruct(events, counts.attrs["settings"])
    assert again.to_list() == counts.to_list()


def test_a_stage_that_is_not_listed_leaves_the_name_free(install, events):
    install("own-energy", STAGE.format(name="energy"))
    assert "energy_err" in sipmreco.reconstruct(events, {"energy.per_photon": 3}).fields
    with pytest.raises(sipmreco.SettingsError, match="does not list 'energy'"):
        sipmreco.reconstruct(events, {"energy.offset": 3})


def test_two_energies_are_refused(install, events):
    install("own-energy", STAGE.format(name="calorimeter"))
    with pytest.raises(sipmreco.SettingsError, match="'calorimeter' gives 'energy' itself"):
        sipmreco.reconstruct(events, listing("calorimeter") | {"energy.per_photon": 3})


@pytest.mark.parametrize("package", ["a-clock", "z-clock"])
@pytest.mark.parametrize("name", ["timing", "details"])
def test_a_stage_keeps_the_name_of_an_optional_one(install, events, package, name):
    install(package, STAGE.format(name=name))
    settings = listing(name) | {name: {"offset": 1}, f"output.{name}": True}
    counts = sipmreco.reconstruct(events, settings)
    assert counts.energy.to_list() == (2 * counts.n_photons + 1).to_list()
    assert ("arrival_ns" if name == "timing" else "peak_v") in counts.fields
    assert sipmreco.reconstruct(events, counts.attrs["settings"]).to_list() == counts.to_list()
