"""`sipmreco plot`: what is drawn, and what is refused."""

import shutil

import numpy as np
import pytest
import uproot
from matplotlib.figure import Figure
from matplotlib.image import imread

import sipmreco
from sipmreco import Flag, InputError, SettingsError
from sipmreco._inspection.event import load_event
from sipmreco._inspection.linearity import measure_linearity
from sipmreco._inspection.results import Results
from sipmreco._plots.event import draw_event
from sipmreco._plots.spectrum import bin_edges, draw_spectrum

MONITOR = r"$\monitor$"


def counted(source, name, settings=None):
    output = source.with_name(name)
    sipmreco.reconstruct_files(source, output, settings)
    return str(output)


@pytest.fixture(scope="module")
def single(tmp_path_factory):
    path = tmp_path_factory.mktemp("single") / "in.root"
    sipmreco.simulate_file(path, photons="1e3:5e5", events=60)
    return path


@pytest.fixture(scope="module")
def pair(tmp_path_factory):
    """Two channels that see a flash and a quarter of it, and a monitor with negative readings."""
    path, photons = tmp_path_factory.mktemp("pair") / "in.root", np.repeat([2e3, 2e4, 4e5], 6)
    runs = [
        sipmreco.simulate(photons=n * share, events=1, seed=seed)
        for seed, n in enumerate(photons)
        for share in (1, 0.25)
    ]
    branches = {
        "waveform": np.array([run["waveform"][0] for run in runs]).reshape(-1, 2, 1024),
        "n_photons_true": np.outer(photons, [1, 0.25]),
        "three": np.ones((len(photons), 3)),
        MONITOR: -1e-9 * photons,
    }
    branches["waveform"][0, 1] = 100
    with uproot.recreate(path) as file:
        file.mktree("events", {k: np.dtype((a.dtype, a.shape[1:])) for k, a in branches.items()})
        file["events"].extend(branches)
    return path, {name: runs[0].attrs["settings"][name] for name in ("input", "sipm")}


@pytest.mark.long
def test_each_picture_from_the_command_line(cli, pair, tmp_path):
    output = counted(pair[0], "cli.root", pair[1])
    assert "entry 17, channel 1" in cli("plot", "event", output, "--entry=17", "--channel=1").stdout
    cli("plot", "spectrum", output, "--branch", "n_pe", "--range", "-5:1e5", "--bins", 30)
    assert "flagged" in cli("plot", "linearity", output, "--reference", MONITOR).stdout
    for name in ("event", "spectrum", "linearity"):
        assert imread(tmp_path / f"{name}.png").std() > 0.05

    refusal = cli("plot", "spectrum", output, "--branch=n_photon", "-o", "x.pdf", code=3)
    assert "did you mean 'n_photons'" in refusal.stderr
    assert "LOW:HIGH" in cli("plot", "spectrum", output, "--range=3:1", code=2).stderr
    assert len(list(tmp_path.iterdir())) == 3


def test_an_event_is_the_one_that_reco_counted(single):
    output = counted(single, "cut.root", {"input.entry_start": 10})
    with uproot.open(output) as file:
        n_photons = file["reco/n_photons"].array(library="np")
    entry = int(np.argmax(n_photons))
    for paths, number in (([output], entry), ([str(single)], entry + 10)):
        event = load_event(paths, {}, number, None)
        assert event.n_photons == pytest.approx(n_photons[entry], rel=1e-9)
    times_ns = np.arange(1024)
    assert event.profile[(times_ns > 100) & (times_ns <= 200)].sum() > 0.99 * event.n_photons
    assert event.charge_pe.sum() == pytest.approx(event.n_pe)
    assert np.abs(event.fit_v - event.signal_v).max() < 2e-3 * event.signal_v.max()
    with pytest.raises(SettingsError, match="has no entry 50; there are 50"):
        load_event([output], {}, 50, None)
    with pytest.raises(SettingsError, match="is shown with its own settings"):
        load_event([output], {"sipm": {"type": "ideal"}}, 0, None)


@pytest.mark.parametrize(("photons", "is_merged"), [(1e5, False), (40, True)])
def test_the_drawn_profile_holds_the_count(tmp_path, photons, is_merged):
    sipmreco.simulate_file(tmp_path / "in.root", photons=photons, events=1, light="box:300")
    event = load_event([str(tmp_path / "in.root")], {}, 0, None)
    draw_event(figure := Figure(), event)
    per_ns, edges_ns, _ = figure.axes[1].patches[0].get_data()
    assert (per_ns * np.diff(edges_ns)).sum() == pytest.approx(event.n_photons, rel=1e-4)
    assert (edges_ns[1] - edges_ns[0] > 1) == is_merged


def test_an_empty_waveform_is_drawn_and_a_missing_channel_refused(pair):
    event = load_event([str(pair[0])], pair[1], 0, 1)
    assert event.flags & Flag.EMPTY
    draw_event(figure := Figure(), event)
    assert "EMPTY" in figure.axes[0].get_title("left")
    with pytest.raises(SettingsError, match="has no channel 2; its channels are: 0, 1"):
        load_event([str(pair[0])], pair[1], 0, 2)


@pytest.mark.parametrize("copied", [False, True])
@pytest.mark.parametrize("selected", [None, [1]])
@pytest.mark.parametrize("reference", ["n_photons_true", MONITOR])
def test_linearity_lines_each_channel_up_with_its_reference(pair, reference, selected, copied):
    keys = {"input.select_channels": selected, "output.copy_branches": [reference] * copied}
    output = counted(pair[0], f"{len(reference)}{bool(selected)}{copied}.root", [pair[1], keys])
    results = Results.from_files([output])
    groups = measure_linearity(results, reference, channel=1).trusted
    assert groups.size.tolist() == [5, 6, 6]
    assert groups.reference == pytest.approx([500, 5e3, 1e5], rel=0.01)
    assert groups.n_photons == pytest.approx(groups.reference, rel=0.015)
    both = measure_linearity(results, reference)
    assert both.trusted.n_photons == pytest.approx(both.trusted.reference, rel=0.015)
    assert both.flagged.size.tolist() == [1]


@pytest.mark.parametrize("scale", [{}, {"energy.per_photon": 0.5, "energy.unit": "keV"}])
def test_linearity_of_a_sum(tmp_path, scale):
    settings = {"sums.all": "all", **scale}
    events = sipmreco.simulate(photons=[300, 300, 3000, 3000], channels=2, samples=400)
    beam = 2.0 * events.n_photons_true.to_numpy()[:, 0] * scale.get("energy.per_photon", 1)
    with uproot.recreate(tmp_path / "in.root") as file:
        file.mktree("events", {"waveform": events.waveform.to_numpy(), "beam": beam})
    results = Results.from_files(
        [counted(tmp_path / "in.root", "out.root", [events.attrs["settings"], settings])]
    )
    measured = measure_linearity(results, "beam", scale=1, total="all")
    assert measured.unit == scale.get("energy.unit", "photons")
    assert measured.trusted.n_photons == pytest.approx(beam[::2], rel=0.05)
    assert "raw" not in str(measured)

    counts = sipmreco.reconstruct(events, settings)
    figure = sipmreco.plot.linearity(counts, beam, scale=1, sum="all")
    assert figure.axes[0].lines[-1].get_ydata() == pytest.approx(beam[::2], rel=0.05)
    with pytest.raises(InputError, match="there is no sum 'barrel'"):
        measure_linearity(results, "beam", total="barrel")
    with pytest.raises(SettingsError, match="needs one number for each entry"):
        measure_linearity(results, "n_pe", total="all")


def test_a_given_scale_shows_a_wrong_gain(pair):
    scale = {"input.volts_per_count": pair[1]["input"]["volts_per_count"] / 2}
    results = Results.from_files([counted(pair[0], "halved.root", [pair[1], scale])])
    groups = measure_linearity(results, MONITOR, channel=0, scale=-1e9).trusted
    assert groups.n_photons[0] / groups.reference[0] == pytest.approx(0.5, abs=0.01)
    with pytest.raises(SettingsError, match="'three' has neither one number for each entry"):
        measure_linearity(results, "three")
    with pytest.raises(SettingsError, match="no waveform of channel 5"):
        measure_linearity(results, MONITOR, channel=5)


def test_a_moved_or_replaced_input_is_never_taken_for_the_right_one(single, tmp_path):
    source, moved = tmp_path / "in.root", str(tmp_path / "moved.root")
    shutil.copy(single, source)
    output = counted(source, "out.root")
    source.rename(moved)
    with pytest.raises(InputError, match="if that has moved, name it too"):
        measure_linearity(Results.from_files([output]), "n_photons_true")
    sipmreco.simulate_file(source, events=60, photons=100)
    with pytest.raises(InputError, match="it has changed"):
        measure_linearity(Results.from_files([output]), "n_photons_true")
    with pytest.raises(InputError, match="is neither an output"):
        Results.from_files([output, str(source)])
    groups = measure_linearity(Results.from_files([moved, output]), "n_photons_true").trusted
    assert groups.size.sum() == 60
    assert groups.n_photons == pytest.approx(groups.reference, rel=0.02)


def test_a_spectrum_accounts_for_every_waveform():
    values, flagged = np.array([1.0, 2.0, 2.5, 99.0, np.nan]), np.array([0, 0, 1, 0, 0], bool)
    draw_spectrum(figure := Figure(), values, flagged, "x", span=(0, 10))
    legend = [text.get_text() for text in figure.axes[0].get_legend().get_texts()]
    assert legend == ["no flag: 2", "flagged: 1", "outside the range: 2"]


@pytest.mark.parametrize(
    ("values", "logarithmic"),
    [
        (np.geomspace(100, 5e6, 500), True),
        (np.linspace(0.01, 9, 500), False),
        (np.full(3, 1e20), False),
        (np.zeros(1), False),
        (np.array([0, 8, 200], np.uint32), False),
        (np.array([True, False]), False),
    ],
)
def test_bins_hold_the_values(values, logarithmic):
    edges, is_logarithmic = bin_edges(values, None, None)
    assert is_logarithmic == logarithmic
    assert (np.diff(edges) > 0).all()
    assert np.histogram(values.astype(float), edges)[0].sum() == len(values)


def test_several_outputs_are_joined_and_a_profile_is_no_number(single):
    with uproot.open(single) as file:
        true = file["events/n_photons_true"].array(library="np")
    output = counted(single, "profile.root", {"output.profile": True})
    results = Results.from_files([output, output])
    assert np.array_equal(results.values([], None, "n_photons_true")["reference"], np.tile(true, 2))
    with pytest.raises(SettingsError, match="'profile' has neither"):
        results.values(["profile"], None)


@pytest.mark.long
def test_gates_and_pulses_are_drawn(cli, tmp_path):
    sipmreco.simulate_file(
        tmp_path / "in.root", photons=900, light="double:300", events=6, channels=2
    )
    settings = {"output.pulses": True, "gates": {"early": [50, 300], "late": [1000, 1100]}}
    output = counted(tmp_path / "in.root", "out.root", settings)
    event = load_event([output], {}, 0, 1)
    assert [round(pulse.start_ns, -1) for pulse in event.pulses] == [100, 400]
    assert event.gates[0].n_photons == pytest.approx(event.pulses[0].n_photons, abs=1)
    draw_event(figure := Figure(), event, (50, 350))
    trace, light, residual = figure.axes
    assert residual.get_xlim() == (50, 350)
    assert [len(axes.texts) for axes in (trace, light)] == [1, 1]

    results = Results.from_files([output])
    values, _, items = results.flagged("pulse_n_photons", 1)
    assert (len(values), items) == (12, "pulse")
    assert results.flagged("late_n_pe", None)[1].all()
    assert not results.flagged("n_pe", None)[1].any()
    cli("plot", "spectrum", output, "--branch", "pulse_time_ns")
    assert "outside" in cli("plot", "event", output, "--zoom", "5000:6000", code=2).stderr
