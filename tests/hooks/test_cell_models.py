"""A cell model that gives nothing but its expected charge, in every part that uses it."""

import tomllib

import awkward as ak
import numpy as np
import pytest
import uproot

import sipmreco
from sipmreco import Flag, SettingsError, calibrate
from sipmreco.testing import check_cell_model

MODELS = """
class Plain(CellModel):
    "Every photon fires its cell, which recharges with one time constant."
    scanned = ("recovery_ns",)
    recovery_ns: float = pydantic.Field(25.0, gt=0, description="Of the recharge")

    def released_pe(self, detector, photons, bin_ns):
        charge, stock = np.zeros_like(photons), np.ones(len(photons))
        rate = photons / detector.sensor.lit_cells + bin_ns / self.recovery_ns
        steady = bin_ns / self.recovery_ns / rate
        kept, mean = np.exp(-rate), -np.expm1(-rate) / rate
        for k in range(photons.shape[1]):
            charge[:, k] = steady[:, k] + (stock - steady[:, k]) * mean[:, k]
            stock = steady[:, k] + (stock - steady[:, k]) * kept[:, k]
        return photons * charge

class Late(Plain):
    "Each p.e. is followed by `afterpulse` of another."
    describes = ("afterpulse",)

    def released_pe(self, detector, photons, bin_ns):
        from scipy.signal import lfilter
        prompt = super().released_pe(detector, photons, bin_ns)
        kept = np.exp(-bin_ns / detector.sensor.afterpulse_ns)
        return prompt + detector.sensor.afterpulse * lfilter([0, 1 - kept], [1, -kept], prompt)

class Circuit(CellModel):
    "The built-in model's expected charge, and nothing else of it."
    describes = ("crosstalk", "afterpulse", "spot_sigma")

    def released_pe(self, detector, photons, bin_ns):
        import dataclasses
        sensor = dataclasses.replace(detector.sensor, model=None)
        return Detector(sensor, detector.readout).released_pe(photons, bin_ns)

class Odd(Plain):
    "With a fault."
    {fault}

@hookimpl
def sipmreco_cell_models():
    return dict(plain=Plain, late=Late, wrapped=Circuit, odd=Odd)
"""
CELLS = 57600
PLAIN = {"sipm": {"type": "S13360-6025PE", "model": "plain", "crosstalk": 0}}
ODD = [PLAIN, {"sipm.model": "odd"}]


@pytest.fixture
def models(install):
    install("models", MODELS.format(fault=""))


def mean(values):
    return float(ak.mean(values))


def test_the_response_is_the_models_formula(models):
    hits, recoveries = 4.0, 100 / 25
    steady = recoveries / (hits + recoveries)
    mean_stock = steady + (1 - steady) * -np.expm1(-hits - recoveries) / (hits + recoveries)
    expected = hits * CELLS * mean_stock
    assert sipmreco.response(PLAIN, photons=hits * CELLS) == pytest.approx(expected, rel=2e-3)
    events = sipmreco.simulate(PLAIN, photons=hits * CELLS, events=4)
    assert mean(events.n_pe_true) == pytest.approx(expected, rel=5e-3)


@pytest.mark.parametrize("preset", ["default", "paper"])
def test_gates_pulses_and_the_profile(models, preset):
    events = sipmreco.simulate(PLAIN, photons=3e5, light="double:300:0.5:box:60", events=4)
    asked = {"output": {"profile": True, "pulses": True}, "gates.second": [350, 600]}
    counts = sipmreco.reconstruct(events, [asked, {"reco.preset": preset}])
    assert mean(counts.n_photons) == pytest.approx(3e5, rel=0.01)
    assert mean(counts.second_n_photons) == pytest.approx(1e5, rel=0.01)
    assert mean(counts.pulse_n_photons[:, 0]) == pytest.approx(2e5, rel=0.01)
    assert ak.sum(counts.profile, axis=1).tolist() == pytest.approx(counts.n_photons.tolist(), 1e-4)
    assert mean(counts.profile[:, 110:150]) == pytest.approx(2e5 / 60, rel=0.02)
    assert not any(counts.flags)


@pytest.mark.parametrize("effect", [{}, {"sipm.afterpulse": 0.15}, {"sipm.spot_sigma": 0.3}])
@pytest.mark.parametrize("photons", [300, 3e5])
def test_the_iteration_counts_the_circuits_monte_carlo(models, effect, photons):
    events = sipmreco.simulate([effect, {"sipm.crosstalk": 0.1}], photons=photons, events=12)
    solved = sipmreco.reconstruct(events)
    iterated = sipmreco.reconstruct(events, {"sipm.model": "wrapped"})
    assert mean(iterated.n_photons) == pytest.approx(mean(solved.n_photons), rel=0.01)
    assert mean(iterated.n_photons) == pytest.approx(photons, rel=0.01 + 0.5 / photons**0.5)
    assert 0.8 < mean(iterated.n_photons_err) / mean(solved.n_photons_err) < 2.5
    assert not any(iterated.flags)


def test_afterpulses_that_did_not_come_are_taken_off(models):
    events = sipmreco.simulate([PLAIN, {"readout.gain": 100}], photons=50, light="box:2", events=8)
    counts = sipmreco.reconstruct(events, {"sipm": {"model": "late", "afterpulse": 0.2}})
    assert mean(counts.n_photons) == pytest.approx(mean(counts.n_pe) / 1.2, rel=0.01)


def test_flags_mark_only_the_gate_that_they_concern(models):
    events = sipmreco.simulate(PLAIN, photons=6e5, light="double:400:100:box:0.1", events=2)
    counts = sipmreco.reconstruct(events, {"gates": {"dim": [50, 300], "bright": [450, 700]}})
    assert all(counts.flags & Flag.UNRESOLVED) and all(counts.bright_flags & Flag.UNRESOLVED)
    assert not any(counts.dim_flags)
    assert all(counts.bright_n_photons > 0.9 * CELLS) and all(counts.n_photons < 6e5)


def test_more_charge_than_the_model_can_release_is_flagged(models):
    events = sipmreco.simulate(PLAIN, photons=1e6, events=2)
    counts = sipmreco.reconstruct(events, {"sipm.plain.recovery_ns": 100})
    assert all(counts.flags & Flag.OVERRANGE)
    assert np.isfinite(counts.n_photons.to_numpy()).all()


def test_channels_have_their_own_models_and_waveforms_do_not_mix(models):
    channels = {"0.sipm.model": "circuit", "1.sipm.plain.recovery_ns": 50}
    events = sipmreco.simulate(
        [PLAIN, {"channels": channels}], photons=[30, 3e3, 3e5], channels=3, samples=400
    )
    counts = sipmreco.reconstruct(events)
    assert counts.n_photons[2].tolist() == pytest.approx([3e5] * 3, rel=0.02)
    assert counts.n_pe[2, 1] < 0.8 * counts.n_pe[2, 2]
    settled = [events.attrs["settings"], counts.attrs["settings"]]
    for entry in range(3):
        alone = sipmreco.reconstruct(events.waveform[entry : entry + 1], settled)
        assert alone.n_photons[0].tolist() == counts.n_photons[entry].tolist()
        assert alone.n_photons_err[0].tolist() == counts.n_photons_err[entry].tolist()


def test_a_table_of_channels_and_one_of_runs_set_the_models_keys(models, tmp_path):
    events = sipmreco.simulate([PLAIN, {"sipm.plain.recovery_ns": 40}], photons=3e5, events=2)
    with uproot.recreate(tmp_path / "in.root") as file:
        file["events"] = {"waveform": events.waveform.to_numpy(), "run": np.array([1, 2])}
    (tmp_path / "channels.csv").write_text("channel,sipm.plain.recovery_ns\n0,40\n")
    (tmp_path / "runs.csv").write_text("run,sipm.plain.recovery_ns\n1,40\n2,30\n")

    def shares(settings):
        given = [PLAIN, {"input": events.attrs["settings"]["input"]}, settings]
        sipmreco.reconstruct_files(tmp_path / "in.root", tmp_path / "o.root", given, overwrite=True)
        with uproot.open(tmp_path / "o.root") as file:
            return file["reco/n_photons"].array(library="np") / 3e5

    assert shares({"channels.table": tmp_path / "channels.csv"}) == pytest.approx(1, abs=0.02)
    right, wrong = shares({"conditions": {"table": tmp_path / "runs.csv", "branch": "run"}})
    assert right == pytest.approx(1, abs=0.02)
    assert wrong < 0.9


def test_empty_and_broken_waveforms_get_finite_counts(models):
    traces = ak.Array([[], [7.0], [7.0] * 300, [np.nan] * 300])
    scale = {"input": {"sample_ns": 1, "volts_per_count": 1e-4}}
    counts = sipmreco.reconstruct(traces, [PLAIN, scale, {"gates.all": [0, 300]}])
    assert counts.n_photons.tolist() == pytest.approx([0] * 4, abs=1e-6)


def test_the_band_moves_the_models_constant_and_the_output_records_it(models, tmp_path):
    sipmreco.simulate_file(tmp_path / "in.root", PLAIN, photons=3e5, events=2)

    def counted(name, settings):
        sipmreco.reconstruct_files(tmp_path / "in.root", tmp_path / name, settings)
        with uproot.open(tmp_path / name) as file:
            return file["reco"].arrays(), tomllib.loads(file["meta/settings"].array()[0])

    band, recorded = counted("band.root", {"reco.shares": True, "sipm.plain.errors.recovery_ns": 1})
    above, below = (
        counted(f"{t}.root", {"sipm.plain.recovery_ns": t})[0].n_photons for t in (26, 24)
    )
    shift = band.n_photons_shift_plain_recovery_ns
    assert shift.tolist() == pytest.approx(((above - below) / 2).tolist(), rel=1e-4)
    assert all(shift > 0.01 * 3e5)
    assert recorded["sipm"]["plain"] == {"recovery_ns": 25.0, "errors": {"recovery_ns": 1.0}}
    assert counted("again.root", recorded)[0].tolist() == band.tolist()


@pytest.mark.long
def test_a_scan_with_a_template_fits_only_what_matters(models):
    events = sipmreco.simulate(PLAIN, photons="3e3:3e5", events=60, samples=600)
    pulse = sipmreco.detector(PLAIN).single_pe_v(1.0, 900)
    template = {"type": "template", "values": pulse, "sample_ns": 1, "volts_per_unit": 1}
    result = calibrate.scan(events, {"readout": template, "sipm.plain.recovery_ns": 18})
    assert result.values["plain.recovery_ns"] == pytest.approx(25, rel=0.02)
    assert result.settings["sipm"]["covariance"]["names"] == ["plain.recovery_ns"]


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"sipm.model": "plian"}, "did you mean 'plain'"),
        (
            {"sipm.plain.recovery": 3},
            "unknown setting sipm.plain.recovery; did you mean 'recovery_ns'",
        ),
        ({"sipm.plain.recovery_ns": -3}, "sipm.plain.recovery_ns = -3"),
        ({"sipm.plain": 3}, "sipm.plain must be a table"),
        ({"sipm.plain.errors.recovery": 3}, "unknown setting sipm.plain.errors.recovery"),
        ({"sipm.plain.errors.recovery_ns": -1}, "sipm.plain.errors.recovery_ns = -1"),
        ({"sipm.crosstalk": 0.1}, "'plain' does not describe sipm.crosstalk"),
        ({"sipm.spot_sigma": 0.3}, "'plain' does not describe sipm.spot_sigma"),
        ({"sipm.background_ghz": "measured"}, "'plain' does not describe sipm.background_ghz"),
    ],
)
def test_wrong_settings_are_named(models, settings, cause):
    with pytest.raises(SettingsError) as refusal:
        sipmreco.detector([PLAIN, settings])
    assert cause in str(refusal.value)


def test_a_models_table_without_the_model_is_refused(models):
    with pytest.raises(SettingsError, match=r"needs sipm\.model = 'plain'"):
        sipmreco.detector({"sipm.type": "S13360-6025PE", "sipm.plain.recovery_ns": 30})


def test_the_double_pulse_fit_refuses_any_model_but_the_circuit(models):
    table = {"delay_ns": [5, 20, 50, 100, 200], "r2": [0.46, 0.52, 0.63, 0.8, 0.94]}
    with pytest.raises(SettingsError, match=r"only the circuit's cells.*sipm\.model"):
        calibrate.double_pulse(table, [PLAIN, {"sipm.breakdown_v": 52}])


def test_a_wrong_inverse_only_costs_time(install):
    install("models", MODELS.format(fault="def inverse(self, d, charge, b): return 3 * charge"))
    events = sipmreco.simulate(PLAIN, photons=3e5, events=2)
    right = sipmreco.reconstruct(events).n_photons.tolist()
    assert sipmreco.reconstruct(events, ODD).n_photons.tolist() == pytest.approx(right, rel=1e-3)


@pytest.mark.parametrize("name", ["circuit", "plain", "late"])
def test_sound_models_keep_the_contract(models, name):
    check_cell_model(name, {"sipm.afterpulse": 0.1} if name != "plain" else None)


def released(expression):
    return f"def released_pe(self, d, p, b): q = super().released_pe(d, p, b); return {expression}"


@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        (released("1 / 0"), "models.Odd.released_pe failed: ZeroDivisionError"),
        (released("None"), "gave nothing"),
        (released("q[0]"), "gave the shape"),
        (released("q * np.nan"), "negative or not finite"),
        (released("np.multiply(q, 1, out=p)"), "changed the photons"),
        (released("q * d.sensor.pde"), "not one"),
        (released("p"), "must release less"),
        (released("q + 1"), "before any light"),
        (released("q / (1 + 1e-9 * p.sum())"), "others in its batch"),
        (released("super().released_pe(d, p, 1.0)"), "bins of 8 ns"),
        ("def inverse(self, d, charge, b): return charge", "does not undo"),
        ("def squared_pe(self, d, p, b): return 2 * p", "squared_pe must"),
        ("describes = ('crosstalk',)", "describes crosstalk, but ignores it"),
    ],
)
def test_the_contract_names_a_fault(install, fault, cause):
    install("models", MODELS.format(fault=fault))
    with pytest.raises(AssertionError, match="the cell model 'odd'") as refusal:
        check_cell_model("odd")
    assert cause in str(refusal.value)


def test_a_table_takes_a_models_keys_as_they_are_written(install, tmp_path):
    """`tau_ns` is otherwise another name of `sipm.recovery_ns`."""
    install("models", MODELS.format(fault="tau_ns: float = 1.0"))
    (tmp_path / "channels.csv").write_text("channel,sipm.odd.tau_ns\n3,7.5\n")
    settings = [*ODD, {"channels.table": tmp_path / "channels.csv"}]
    model = sipmreco.detector(settings, channel=3).sensor.model
    assert (model.tau_ns, model.recovery_ns) == (7.5, 25)


def test_a_models_estimated_constant_flags_bright_counts(models):
    settings = [PLAIN, {"sipm.plain.errors.recovery_ns": 6}]
    events = sipmreco.simulate(settings, photons=np.geomspace(2e4, 5e5, 14), light="box:300")
    band = sipmreco.reconstruct(events, {"reco.systematics": True})
    moves = (band.n_photons_up / band.n_photons - 1).to_numpy()
    assert not ak.any(band.flags)
    counts = sipmreco.reconstruct(events, {"sipm.estimated": ["plain"]})
    is_flagged = counts.flags.to_numpy() == Flag.UNCHECKED
    assert moves[~is_flagged].max() < 0.12
    assert moves[is_flagged].min() > 0.08
