"""Which channels the report names, in outputs whose counts are chosen."""

import numpy as np
import pytest
from light_patterns import ENTRIES, PATTERNS, gradient, led, muon_beam, rare_muons, two_showers
from output_support import branches_for, grid, placed, write_output

import sipmreco
from sipmreco import Flag

X, Y = grid(8, 4)
PLACED = placed(X, Y)


@pytest.fixture
def report_on(tmp_path):
    def report(branches, settings=PLACED):
        return sipmreco.report(write_output(tmp_path / "counts.root", branches, settings))

    return report


def named(report):
    return [(finding.channel, finding.kind) for finding in report.findings]


def even(photons=60.0):
    return np.full((ENTRIES, len(X)), photons)


def spot(x=X, y=Y):
    return np.tile(5000 * np.exp(-np.hypot(x, y) / 0.8), (ENTRIES, 1))


def counted(mean_photons, seed=0):
    return branches_for(np.random.default_rng(seed), mean_photons)


def lit_by(pattern, seed, x=X, y=Y):
    random = np.random.default_rng(seed)
    return branches_for(random, pattern(random, x, y))


@pytest.mark.long
@pytest.mark.parametrize("pattern", PATTERNS)
def test_uneven_light_names_no_good_channel(report_on, pattern):
    for seed in range(5):
        assert named(report_on(lit_by(pattern, seed))) == []


@pytest.mark.parametrize(
    ("pattern", "shape", "seed"),
    [
        pytest.param(gradient, (8, 4), 1, id="a profile that is extrapolated"),
        pytest.param(two_showers, (12, 12), 9, id="a narrow peak"),
        pytest.param(two_showers, (8, 4), 28, id="the rim of a second shower"),
        pytest.param(muon_beam, (8, 4), 25, id="no flash by chance"),
    ],
)
def test_a_profile_holds_only_where_the_neighbours_bear_it_out(report_on, pattern, shape, seed):
    x, y = grid(*shape)
    assert named(report_on(lit_by(pattern, seed, x, y), placed(x, y))) == []


@pytest.mark.parametrize("light", [even, spot])
def test_dead_and_weak_channels(report_on, light):
    photons = light()
    photons[:, 3] = 0
    photons[:, 18] *= 0.4
    report = report_on(counted(photons))
    assert named(report) == [(3, "dead"), (18, "weak")]
    assert "input.dead" in report.findings[0].remedy
    assert "coupling" in report.findings[1].remedy


def test_a_whole_board_may_be_weak(report_on):
    photons = even()
    photons[:, :8] *= 0.4
    assert named(report_on(counted(photons))) == [(channel, "weak") for channel in range(8)]


def test_a_dead_channel_on_the_peak_shows_against_its_neighbours(report_on):
    x, y = grid(7, 7)
    photons = spot(x, y)
    photons[:, 24] = 0
    (finding,) = report_on(counted(photons), placed(x, y)).findings
    assert (finding.channel, finding.kind) == (24, "dead")


def test_a_beam_without_positions_says_what_it_cannot_show(report_on):
    photons = spot()
    photons[:, 18] *= 0.4
    report = report_on(counted(photons), {})
    assert named(report) == []
    assert any("weak channel could be missed among 32" in gap for gap in report.unchecked)


def test_a_channel_that_is_off_for_half_of_the_run(report_on):
    photons = even()
    photons[ENTRIES // 2 :, 5] = 0
    branches = counted(photons)
    branches["time_ns"][ENTRIES // 2 :, 5] = -1
    (finding,) = report_on(branches).findings
    assert (finding.channel, finding.kind) == (5, "dead")
    assert "no light in 50 %" in finding.reason


def test_a_noisy_channel(report_on):
    branches = lit_by(led, seed=1)
    branches["noise"][:, 9] *= 4
    assert named(report_on(branches)) == [(9, "noisy")]


def test_a_channel_that_fires_at_any_time_is_hot(report_on):
    branches = lit_by(rare_muons, seed=3)
    for channel, onsets_ns in ((22, np.linspace(0, 380, ENTRIES)), (7, np.full(ENTRIES, 40.0))):
        branches["time_ns"][:, channel] = onsets_ns
    branches["n_photons"] = np.minimum(branches["n_photons"], 3)
    assert [channel for channel, kind in named(report_on(branches)) if kind == "hot"] == [22]


def test_one_often_flagged_channel(report_on):
    branches = counted(even())
    branches["flags"][::3, 30] = Flag.TRUNCATED
    (finding,) = report_on(branches).findings
    assert (finding.channel, finding.kind) == (30, "often flagged")
    assert "33 % of its waveforms are TRUNCATED" in finding.reason
    assert "longer window" in finding.remedy


def test_flags_that_come_with_the_light_belong_to_the_set_up(report_on):
    branches = counted(spot())
    branches["flags"][:, [11, 12, 19, 20]] = Flag.CLIPPED
    for channel, n_flagged in {3: 240, 13: 130, 28: 270, 29: 60}.items():
        branches["flags"][:n_flagged, channel] = Flag.MISFIT
    report = report_on(branches)
    assert named(report) == []
    assert "CLIPPED (over a tenth in the channels 11, 12, 19, 20)" in report.remarks[0]
    assert "MISFIT (over a tenth in the channels 3, 13, 28, 29)" in report.remarks[1]


@pytest.mark.parametrize(("share", "is_named"), [(0.2, False), (0.9, True)])
def test_a_flag_that_all_channels_have_must_stand_out_from_their_scatter(
    report_on, share, is_named
):
    branches = counted(even())
    shares = np.geomspace(0.005, 0.08, 32)
    shares[30] = share
    n_entries = len(branches["flags"])
    branches["flags"][np.arange(n_entries)[:, None] < shares * n_entries] = Flag.NOISY
    report = report_on(branches)
    assert named(report) == [(30, "often flagged")] * is_named
    assert any("over a tenth in the channels 30" in line for line in report.remarks) != is_named


@pytest.mark.parametrize("also_flagged", [[], [20]])
def test_a_flag_that_a_brighter_channel_has_too_names_none(report_on, also_flagged):
    branches = counted(spot())
    for name in ("n_photons", "n_pe"):
        branches[name][:, [11, 12, 19, 20]] = [2000, 2100, 2200, 2300]
    branches["flags"][:, [11, *also_flagged]] = Flag.MISFIT
    assert named(report_on(branches)) == ([] if also_flagged else [(11, "often flagged")])


def test_a_dark_rate_that_is_just_seen_is_not_hot_beside_those_that_are_just_not(report_on):
    rates = {4: 7e-4, 9: 1e-2}
    models = {
        str(n): {"is_calibrated": True, "shot_noise": rates.get(n, 0.0), "shot_noise_err": 1e-4}
        for n in range(32)
    }
    assert named(report_on(counted(even()), PLACED | {"noise_models": models})) == [(9, "hot")]


def test_a_flag_that_several_channels_have_nearly_as_often_names_none(report_on):
    branches = counted(even())
    for channel, every in {2: 8, 4: 20, 5: 20, 26: 18, 28: 15}.items():
        branches["flags"][::every, channel] = Flag.MISFIT
    assert named(report_on(branches)) == []


def test_a_calibrated_low_gain_shows_in_the_settings(report_on):
    settings = {
        "sipm": {"overvoltage_v": 3.0},
        "channels": {"13": {"sipm": {"overvoltage_v": 1.8}}},
    }
    (finding,) = report_on(counted(even()), settings).findings
    assert (finding.channel, finding.kind) == (13, "weak")
    assert "60 %" in finding.reason


def test_runs_are_judged_apart(tmp_path):
    """Summed with the beam, the muons would be no even light."""
    muons = even()
    muons[:, 27] *= 0.4
    outputs = [
        write_output(tmp_path / "a.root", counted(spot()), input_name="beam.root"),
        write_output(tmp_path / "b.root", counted(muons), input_name="muons.root"),
    ]
    (finding,) = sipmreco.report(outputs).findings
    assert (finding.channel, finding.kind) == (27, "weak")
    assert finding.reason.endswith("Seen in muons.root only.")
