"""What all calibrations share: loading, the verdict, and the files that they write."""

import tomllib

import numpy as np
import pytest
from spe_support import write_run

from sipmreco._calibration.loading import read_pieces
from sipmreco._calibration.result import Calibration, Covariance, Panel, Parameter, Series
from sipmreco._cli.calibrating import SharedOptions, run_calibration
from sipmreco._errors import InputError, SettingsError
from sipmreco._settings.config import Config
from sipmreco._settings.loading import load_tables

TEXT = 'a "$\\frac{$" [red]\nb'
GOOD = Calibration(
    kind="test",
    parameters=[Parameter("rq_kohm", 794.321, 31.2, "kohm"), Parameter("cg_pf", 41, 2, "", False)],
    covariance=Covariance(("rq_kohm", "cg_pf"), np.diag([31.2**2, 4.0])),
    settings={"sipm": {"type": "S13360-6025PE", "rq_kohm": np.float64(794.321)}},
    panels=[Panel(TEXT, TEXT, [Series(TEXT, [1, 2], [3, 4], [1, 1])], title=TEXT)],
)


def hand_over(result, folder, name="out.toml", plot=None, overwrite=False):
    given = SharedOptions(inputs=[TEXT], output=str(folder / name), plot=plot, overwrite=overwrite)
    run_calibration(lambda paths, tables: result, given)


def test_the_file_is_settings_with_a_record(tmp_path, capsys):
    hand_over(GOOD, tmp_path)
    assert Config(load_tables([tmp_path / "out.toml"])).default.detector.sensor.rq_kohm == 794.321
    record = tomllib.loads((tmp_path / "out.toml").read_text())["calibration"]
    assert (record["inputs"], record["not_determined"]) == ([TEXT], ["cg_pf"])
    assert record["covariance"]["matrix"][1] == [0, 4]
    assert "rq_kohm 794 31 kohm data" in " ".join(capsys.readouterr().out.split())


@pytest.mark.parametrize(
    "result",
    [
        Calibration(kind="test", parameters=GOOD.parameters, failures={"misfit": "it misses"}),
        Calibration(kind="test", parameters=[Parameter("rq_kohm", 794, np.nan)]),
    ],
)
def test_a_failure_shows_and_writes_no_constants(result, tmp_path, capsys):
    (tmp_path / "out.toml").write_text("old")
    with pytest.raises(InputError, match="still the old one"):
        hand_over(result, tmp_path, overwrite=True)
    assert (tmp_path / "out.toml").read_text() == "old"
    assert "794" not in capsys.readouterr().out


def test_only_a_calibrations_own_picture_is_replaced_unasked(tmp_path):
    hand_over(GOOD, tmp_path)
    with pytest.raises(SettingsError, match=r"out\.toml: the output exists"):
        hand_over(GOOD, tmp_path)
    (tmp_path / "out.toml").unlink()
    hand_over(GOOD, tmp_path)
    (tmp_path / "photo.png").write_text("mine")
    with pytest.raises(SettingsError, match=r"photo\.png: the output exists"):
        hand_over(GOOD, tmp_path, "photo.toml")
    with pytest.raises(SettingsError, match="name ends in"):
        hand_over(GOOD, tmp_path, "other.toml", plot=str(tmp_path / "other.doc"))


def test_a_bounded_part_is_spread_over_all_inputs(tmp_path):
    waveforms, paths = np.zeros((2000, 32), np.int16), []
    for first in (0, 2000):
        number = np.arange(first, first + 2000)
        paths.append(str(write_run(tmp_path / f"{first}.root", waveforms, number=number)))

    def numbers(max_samples, **keys):
        pieces = read_pieces(paths, {"input": keys}, max_samples=max_samples, branches=("number",))
        return np.concatenate([piece.waveforms.branches["number"] for piece in pieces])

    assert np.histogram(numbers(32 * 400), 4, (0, 4000))[0] == pytest.approx(100, abs=10)
    assert numbers(10**9, entry_start=1990, entry_stop=2005).tolist() == list(range(1990, 2005))
