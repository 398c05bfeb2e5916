"""The page, the command and the function, also on the outputs of released versions."""

import re
import tracemalloc
from html import escape
from pathlib import Path

import numpy as np
import pytest
import uproot
from output_support import branches_for, grid, placed, write_output

import sipmreco

STORED = Path(__file__).parents[1] / "compatibility"
RELEASED = [
    "format_1/counts.root",
    "format_2/learnt.root",
    "format_2/conditions.root",
    "format_2/shared_settings.root",
]
SECTIONS = ["wrong", "channels", "spectra", "flags", "correction", "stability", "settings"]


def eight_channels(path, settings=None, n_entries=40, **keywords):
    """Channel 2 is dead."""
    photons = np.full((n_entries, 8), 200.0)
    photons[:, 2] = 0
    return write_output(path, branches_for(np.random.default_rng(0), photons), settings, **keywords)


def corners_of_tiles(text):
    tiles = re.findall(r'<rect x="([\d.]+)" y="([\d.]+)"[^>]*><title>channel (\d+):', text)
    return {int(channel): (float(x), float(y)) for x, y, channel in tiles}


@pytest.mark.parametrize(
    "name", [RELEASED[0], *(pytest.param(name, marks=pytest.mark.long) for name in RELEASED[1:])]
)
def test_a_released_output_gets_a_whole_page(name, tmp_path):
    report = sipmreco.report(STORED / name, tmp_path / "page.html")
    text = (tmp_path / "page.html").read_text()
    with uproot.open(STORED / name) as file:
        n_entries = file["reco"].num_entries
    assert report.findings == []
    assert re.findall(r'<section id="(\w+)"', text) == SECTIONS
    assert f"{n_entries:,} entries" in text


def test_names_stay_text_and_the_page_refers_to_nothing(tmp_path):
    name = "<img src=x onerror=alert(1)> $\\nonsense$ {{ 7 * 7 }} &amp; Größe.root"
    settings = {"input": {"branch": "</pre><script>alert(1)</script>"}}
    output = eight_channels(tmp_path / "<b>.root", settings, n_entries=60, input_name=name)
    sipmreco.report(output, tmp_path / "page.html")
    text = (tmp_path / "page.html").read_text("utf-8")
    assert escape(name) in text
    assert not re.search("<script|<b>|<img src=x", text)
    assert all(to.startswith(("#", "data:")) for to in re.findall(r'(?:src|href)="([^"]*)"', text))


@pytest.mark.long
def test_the_command_takes_positions_from_a_table(cli, tmp_path):
    eight_channels(tmp_path / "counts.root", placed(*grid(4, 2)))
    rows = [f"{channel},0,{2 * channel}" for channel in range(8)]
    (tmp_path / "places.csv").write_text("\n".join(["channel,x (cm),y (cm)", *rows]))
    done = cli("report", "counts.root", "-o", "page.html", "--channels", "places.csv")
    assert done.stdout.startswith("channel 2 is dead: ")
    corners = corners_of_tiles((tmp_path / "page.html").read_text())
    assert corners == {channel: (0, 10 * (7 - channel)) for channel in range(8)}


def test_bad_arguments_are_refused_and_replace_nothing(tmp_path):
    output = eight_channels(tmp_path / "counts.root")
    page = tmp_path / "page.html"
    page.write_text("mine")
    (tmp_path / "gains.csv").write_text("channel,overvoltage_v\n0,3\n")
    sipmreco.simulate_file(tmp_path / "waveforms.root", events=1)
    for message, outputs, keywords in (
        ("overwrite", output, {"page": page}),
        ("ends in .html", output, {"page": output, "overwrite": True}),
        ("gives no positions", output, {"channels": tmp_path / "gains.csv"}),
        ("waveforms.root", tmp_path / "waveforms.root", {"page": page, "overwrite": True}),
        ("names of outputs", np.zeros(3), {}),
    ):
        with pytest.raises(sipmreco.SipmrecoError, match=message):
            sipmreco.report(outputs, **keywords)
    assert page.read_text() == "mine"


def test_an_output_that_is_given_twice_draws_a_remark(tmp_path):
    outputs = [eight_channels(tmp_path / name) for name in ("a.root", "b.root")]
    assert "in several outputs" in sipmreco.report(outputs).remarks[0]


@pytest.mark.long
def test_a_longer_run_needs_no_more_memory(tmp_path):
    peaks = []
    for repeats in (20, 20, 200):  # the first also imports
        output = eight_channels(tmp_path / "counts.root", n_entries=5000, repeats=repeats)
        tracemalloc.start()
        sipmreco.report(output)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.2 * peaks[1]
