"""The same waveforms give the same counts in every layout."""

import awkward as ak
import numpy as np
import pytest
import uproot
from fixtures import truth
from reading_support import FIXTURES, WAVES, write_trees
from test_root_layouts import ONE_CHANNEL, TWO_CHANNELS, arrays

from sipmreco._production.execution import reconstruct_files

UNITS = {"volts_per_count": 1e-4, "sample_ns": truth.SAMPLE_NS}
SENSOR = {"type": "S13360-6025PE"}


def reco(folder, path, more=None, **settings):
    given = {key: value for key, value in (UNITS | settings).items() if value is not None}
    tables = {"input": given, "sipm": SENSOR, **(more or {})}
    reconstruct_files([str(FIXTURES / path)], str(folder / "out.root"), tables, overwrite=True)
    with uproot.open(folder / "out.root") as file:
        return file["reco"].arrays()


def photons(result):
    return ak.ravel(result["n_photons"]).to_numpy()


@pytest.fixture(scope="module")
def expected(tmp_path_factory):
    folder = tmp_path_factory.mktemp("plain")
    paths = [write_trees(folder / f"{n}.root", t={"w": WAVES[:, n]}) for n in range(truth.CHANNELS)]
    counts = np.column_stack([photons(reco(folder, path)) for path in paths])
    assert (np.diff(counts.ravel()) > 0).all()
    return counts


@pytest.mark.parametrize(
    "layout",
    [
        *ONE_CHANNEL,
        arrays("fixed", time_branch="step_s", time_unit="s", sample_ns=None),
        arrays("fixed", time_branch="time_s", time_unit="s", sample_ns=None),
    ],
    ids=str,
)
def test_one_channel(tmp_path, expected, layout):
    assert photons(reco(tmp_path, **layout)) == pytest.approx(expected[:, 0], rel=1e-4)


@pytest.mark.parametrize(
    "layout", [*(layout for layout, _ in TWO_CHANNELS), {"path": "compass.root"}], ids=str
)
def test_two_channels(tmp_path, expected, layout):
    assert photons(reco(tmp_path, **layout)) == pytest.approx(expected.ravel(), rel=1e-4)


def test_uneven_steps_keep_the_count(tmp_path, expected):
    result = reco(tmp_path, **arrays("fixed", time_branch="drs", sample_ns=None))
    assert photons(result) == pytest.approx(expected[:, 0], rel=0.005)


def test_the_channel_branch_selects_the_settings(tmp_path, expected):
    more = {
        "channels": {"7": {"input": {"volts_per_count": 2e-4}}},
        "output": {"copy_branches": ["Timestamp"]},
    }
    result = reco(tmp_path, "compass.root", more)
    ratio = photons(result).reshape(expected.shape) / expected
    assert ratio[:, 0] == pytest.approx(1, rel=1e-4)
    assert (ratio[:, 1] > 1.95).all()
    assert result["Timestamp"].tolist()[::2] == truth.TIMESTAMP.tolist()


def test_an_entry_without_samples_is_kept_and_flagged(tmp_path):
    result = reco(tmp_path, **arrays("varying"))
    assert len(result) == truth.ENTRIES
    assert result["flags"][truth.VARYING_LENGTHS.index(0)] != 0
