"""Lines and muon peaks are found, or refused, in spectra that are drawn without waveforms."""

import numpy as np
import plain_spectra
import pytest
from muons import muon_counts
from pet import deposits_kev, detected_photons

from sipmreco import Flag, SettingsError
from sipmreco._calibration.by_channel import Workers
from sipmreco._calibration.energy.calibrate_energy import measure_channels
from sipmreco._calibration.energy.counting import ChannelCounts
from sipmreco._calibration.energy.deposits import landau_log_density
from sipmreco._calibration.energy.lines import find_lines, parse_lines
from sipmreco._calibration.energy.reference import Gammas, Mips
from sipmreco._calibration.energy.scale import measure_scale
from sipmreco._calibration.energy.spectrum import fine_bins
from sipmreco._calibration.result import NotMeasurableError

NA22 = (511.0, 1274.5)
PHOTONS_PER_KEV = 8.0


def gammas(source="Na-22", events=4000, seed=0, **spectrum):
    random = np.random.default_rng(seed)
    deposits = deposits_kev(events, source, random, **spectrum)
    return detected_photons(deposits, PHOTONS_PER_KEV, random).astype(float)


def muons(events, photons, seed=0, **spectrum):
    return muon_counts(events, photons, np.random.default_rng(seed), **spectrum)


def above_a_threshold(events=3000):
    random = np.random.default_rng(0)
    falling = 50 + random.exponential(60, 3 * events)
    return falling[falling > random.normal(100, 10, len(falling))][:events]


def channel_of(counts, flags=0):
    flags = np.zeros(len(counts), int) + flags
    return ChannelCounts(flags, fine_bins(counts), np.ones_like(flags))


def scale_of(counts, lines=None, *, flags=0, near=None):
    reference = Gammas(lines, "keV", near) if lines else Mips(1.0, "MIP")
    return measure_scale(channel_of(counts, flags), reference)


def mips_of_channels(spectra):
    channels = dict(enumerate(map(channel_of, spectra)))
    return list(measure_channels(channels, Mips(1.0, "MIP"), Workers(1)).values())


def values(scale):
    return {parameter.name: parameter.value for parameter in scale.parameters}


@pytest.mark.parametrize(
    ("counts", "lines"),
    [
        (gammas(), NA22),
        (gammas(events=8000, lutetium=0.5), NA22),
        (gammas(threshold_kev=400), NA22),
        (np.append(gammas(), muons(40000, 1, occupancy=0, dark=1)), NA22),
        (gammas("Cs-137"), (661.7,)),
        (gammas("Co-60", events=10000), (1173.2, 1332.5)),
    ],
    ids=["Na-22", "Lu-176", "threshold", "empty events", "one line", "two close lines"],
)
def test_lines_give_the_scale(counts, lines):
    scale = scale_of(counts, lines)
    assert scale.per_photon == pytest.approx(1 / PHOTONS_PER_KEV, rel=0.006)
    assert not scale.warnings


def test_the_resolution_is_that_of_the_crystal_and_the_photons():
    sigma = np.hypot(0.034, (511 * PHOTONS_PER_KEV) ** -0.5)
    found = values(scale_of(gammas(events=30000), NA22))
    assert found["fwhm_511"] == pytest.approx(235.5 * sigma, rel=0.05)


@pytest.mark.parametrize(
    ("counts", "lines", "reason"),
    [
        (gammas("Cs-137"), NA22, "too_few_peaks"),
        (gammas("Co-60", events=10000), NA22, "lines_do_not_match"),
        (gammas("Co-60", events=10000), (511.0, 661.7), "lines_do_not_match"),
        (gammas(), (511.0,), "ambiguous_lines"),
        (gammas(), (1274.5,), "ambiguous_lines"),
        (gammas(events=300), (1274.5,), "ambiguous_lines"),
        (gammas(absorbs=False), NA22, "no_peak"),
        (gammas("Cs-137", events=50000, absorbs=False), (661.7,), "no_peak"),
        (gammas("Ge-68", absorbs=False, threshold_kev=250), (511.0,), "no_peak"),
        (above_a_threshold(), (511.0,), "no_peak"),
        (muons(5000, 1, occupancy=0, dark=1), (511.0,), "no_peak"),
        (np.zeros(100), NA22, "no_peak"),
    ],
    ids=[
        *("backscatter", "other source", "nearly the ratio", "lower of two", "higher of two"),
        *("faint second line", "edges", "edge", "edge above a threshold", "threshold"),
        *("pedestal", "zeros"),
    ],
)
def test_lines_that_cannot_be_assigned_are_refused(counts, lines, reason):
    with pytest.raises(NotMeasurableError) as refusal:
        scale_of(counts, lines)
    assert refusal.value.name == reason


def test_a_rough_place_settles_which_peak_is_the_line():
    scale = scale_of(gammas(), (1274.5,), near=9000)
    assert scale.per_photon == pytest.approx(1 / PHOTONS_PER_KEV, rel=0.008)


def test_lines_are_found_in_bent_counts_and_the_bend_is_told():
    photons = gammas()
    bent = photons / (1 + photons / 6e4)
    low, high = find_lines(bent, NA22, 0.25)
    assert (low.position, high.position) == pytest.approx((3827, 8715), rel=0.005)
    scale = scale_of(bent, NA22)
    (warning,) = scale.warnings
    assert "not proportional" in warning and "calibrate scan" in warning
    assert scale.error > 0.02 * scale.per_photon


def test_unchecked_counts_stay_in_their_line():
    counts = gammas()
    through_the_line = int(Flag.UNCHECKED) * (counts > 511 * PHOTONS_PER_KEV)
    flagged = values(scale_of(counts, NA22, flags=through_the_line))
    plain = values(scale_of(counts, NA22))
    for name in ("photons_511", "fwhm_511", "photons_1274.5"):
        assert flagged[name] == plain[name]


def test_an_unchecked_line_is_compared_but_does_not_set_the_scale():
    counts = gammas()
    is_beyond = counts > 7000
    counts[is_beyond] *= 0.95
    scale = scale_of(counts, NA22, flags=int(Flag.UNCHECKED) * is_beyond)
    assert scale.per_photon == pytest.approx(1 / PHOTONS_PER_KEV, rel=0.004)
    assert values(scale)["deviation_1274.5"] == pytest.approx(-5, abs=0.7)
    assert "UNCHECKED" in scale_of(gammas(), NA22, flags=int(Flag.UNCHECKED)).warnings[0]


@pytest.mark.parametrize("limit_kev", [400, 470, 500, 520, 535])
def test_a_line_that_clipping_cuts_gives_no_scale(limit_kev):
    counts = gammas("Ge-68")
    with pytest.raises(NotMeasurableError, match="CLIPPED"):
        scale_of(counts, (511.0,), flags=int(Flag.CLIPPED) * (counts > limit_kev * PHOTONS_PER_KEV))


@pytest.mark.parametrize(
    ("photons", "events", "spectrum"),
    [
        (55, 2000, {}),
        (10, 40000, {"occupancy": 0.1}),
        (20, 20000, {"occupancy": 0.2, "dark": 2}),
        (30, 8000, {"occupancy": 0.5, "grazing": 0.2}),
        (30, 20000, {"grazing": 0.2, "dark": 0}),
        (55, 20000, {"occupancy": 0.9, "grazing": 0.3}),
        (2000, 2000, {"width": 0.04}),
    ],
    ids=[
        *("plain", "dim and mostly empty", "dark counts", "grazing"),
        *("grazing and none empty", "grazing and few empty", "bright"),
    ],
)
def test_muons_give_the_most_probable_value(photons, events, spectrum):
    scale = scale_of(muons(events, photons, **spectrum))
    assert scale.per_photon == pytest.approx(1 / photons, abs=3 * scale.error)
    assert scale.error < 0.02 * scale.per_photon
    assert not scale.warnings


@pytest.mark.parametrize(
    "counts",
    [
        muons(5000, 1, occupancy=0, dark=1),
        muons(5000, 1, occupancy=0, dark=8),
        np.random.default_rng(0).normal(0, 30, 5000),
        above_a_threshold(),
        np.extract(muons(3000, 50) > 47, muons(3000, 50)),
        gammas(),
    ],
    ids=["pedestal", "many dark counts", "noise", "threshold", "cut peak", "gammas"],
)
def test_what_is_no_muon_peak_is_refused(counts):
    with pytest.raises(NotMeasurableError):
        scale_of(counts)


@pytest.mark.parametrize("grazing", [0, 0.3])
def test_dark_counts_are_told_from_grazing_particles(grazing):
    found = values(scale_of(muons(10000, 30, occupancy=0.7, dark=2, grazing=grazing)))
    assert found["dark_photons"] == pytest.approx(2, abs=0.2)


def test_a_pedestal_of_many_dark_counts_is_not_the_mip_and_is_told():
    scale = scale_of(muons(8000, 50, occupancy=0.1, dark=7))
    assert 1 / scale.per_photon == pytest.approx(57, rel=0.04)
    assert "dark counts" in scale.warnings[0]


def test_landau_has_his_median_and_mode():
    log_density = landau_log_density()
    lambdas = np.linspace(-5, 1.35578, 2000)
    assert np.trapezoid(np.exp(log_density(lambdas)), lambdas) == pytest.approx(0.5, abs=1e-5)
    assert np.exp(log_density(-0.22278)) == pytest.approx(0.18066, abs=1e-4)
    assert log_density(-0.22278, 1) == pytest.approx(0, abs=1e-4)


@pytest.mark.parametrize(
    ("shape", "width", "photons", "events"),
    [
        ("Moyal", 0.1, 55, 1000),
        ("Moyal", 0.1, 15, 2000),
        ("Vavilov", 0.07, 200, 1000),
        ("log-normal", 0.2, 55, 600),
    ],
)
def test_peaks_of_other_shapes_give_every_channel_a_scale(shape, width, photons, events):
    random = np.random.default_rng(0)
    lights = photons * random.uniform(0.8, 1.2, 12)
    spectra = [plain_spectra.particles(shape, width, light, events, random) for light in lights]
    scales = mips_of_channels(spectra)
    ratios = np.array([scale.per_photon for scale in scales]) * lights
    assert ratios.mean() == pytest.approx(1, abs=0.035)
    assert ratios.std() < 1.5 * np.median([scale.error / scale.per_photon for scale in scales])


@pytest.mark.parametrize(("photons", "jitter"), [(15, 0), (55, 0.1), (1000, 0.03)])
def test_channels_that_all_see_an_led_do_not_vouch_for_each_other(photons, jitter):
    spectra = [
        plain_spectra.led(photons, 2000, np.random.default_rng(seed), jitter=jitter)
        for seed in range(12)
    ]
    assert all(isinstance(one, NotMeasurableError) for one in mips_of_channels(spectra))


def test_an_led_among_muons_is_refused():
    spectra = [muons(2000, 55, seed) for seed in range(4)]
    spectra.append(plain_spectra.led(55, 2000, np.random.default_rng(0)))
    *scales, refusal = mips_of_channels(spectra)
    assert refusal.name == "no_tail"
    assert [1 / scale.per_photon for scale in scales] == pytest.approx([55] * 4, rel=0.03)


@pytest.mark.parametrize(("photons", "events"), [(20, 3000), (100, 500), (1000, 3000)])
def test_the_edge_of_a_threshold_is_refused_or_doubted(photons, events):
    random = np.random.default_rng(0)
    spectra = [plain_spectra.above_a_threshold(photons, events, random) for _ in range(8)]
    for outcome in mips_of_channels(spectra):
        is_refused = isinstance(outcome, NotMeasurableError)
        assert is_refused or any("threshold" in warning for warning in outcome.warnings)


@pytest.mark.parametrize("continuum", ["flat", "exponential", "step"])
def test_lines_are_found_on_any_continuum(continuum):
    counts, places = plain_spectra.gaussian_lines(
        NA22, continuum, 0.12, 2000, np.random.default_rng(0), bend=0.1
    )
    found = [line.position for line in find_lines(counts, NA22, 0.25)]
    assert found == pytest.approx(places, rel=0.01)


@pytest.mark.parametrize("text", ["1274.5,511", " 511, 1274.5 ", "511 1274.5", [511, 1274.5]])
def test_lines_are_read_as_people_type_them(text):
    assert parse_lines(text) == NA22


@pytest.mark.parametrize("text", ["", "Na-22", "511keV", "0", "-511", "nan", "511,511", [None]])
def test_bad_lines_are_named(text):
    with pytest.raises(SettingsError, match="--lines"):
        parse_lines(text)


@pytest.mark.long
@pytest.mark.parametrize("lines", [NA22, None], ids=["Na-22", "muons"])
def test_the_errors_are_the_scatter(lines):
    pulls = []
    for seed in range(60):
        counts = gammas(events=2000, seed=seed) if lines else muons(600, 55, seed)
        scale = scale_of(counts, lines)
        pulls.append((scale.per_photon - 1 / (PHOTONS_PER_KEV if lines else 55)) / scale.error)
    assert 0.7 < np.sqrt(np.mean(np.square(pulls))) < 1.3
