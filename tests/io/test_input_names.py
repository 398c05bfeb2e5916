"""Files, patterns and lists become one ordered list of inputs."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from sipmreco._errors import InputError, SettingsError
from sipmreco._io.inputs import expand_inputs
from sipmreco._io.urls import redact


@pytest.fixture(autouse=True)
def runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("data").mkdir()
    for name in ("data/run10.root", "data/run2.root", "data/a [1].root", "top.root"):
        Path(name).touch()


def test_names_keep_their_order_and_matches_are_in_natural_order():
    given = ["top.root", "data/run*.root", "data/a [1].root", "root://127.0.0.1//a?b=*", "lost"]
    assert expand_inputs(given) == [given[0], "data/run2.root", "data/run10.root", *given[2:]]


@pytest.mark.parametrize("name", ["@data/runs.txt", "data/runs.txt"])
def test_a_list_names_files_beside_it_or_in_the_working_directory(name):
    text = '# good runs\r\n run10.root \r\n\r\n"top.root"\r\nrun2.*\r\n'
    Path("data/runs.txt").write_bytes(text.encode("utf-16"))
    assert expand_inputs([name]) == ["data/run10.root", "top.root", "data/run2.root"]


@pytest.mark.parametrize(
    ("listed", "error", "cause"),
    [
        ("", InputError, "empty"),
        ("1.5\n2.5\n", InputError, "holds numbers"),
        ("*.dat", InputError, "no file matches"),
        ("@runs.txt", SettingsError, "includes itself"),
        ("run2.root\n../data/run2.root", SettingsError, "given twice"),
        ("*.root", SettingsError, "both in data"),
    ],
)
def test_lists_that_are_refused(listed, error, cause):
    Path("data/runs.txt").write_text(listed)
    with pytest.raises(error, match=cause):
        expand_inputs(["data/runs.txt"])


def test_a_link_is_the_same_file():
    Path("link.root").symlink_to("top.root")
    with pytest.raises(SettingsError, match=r"also as top\.root"):
        expand_inputs(["top.root", "link.root"])


def test_tokens_are_removed_from_urls_within_text():
    text = "https://me:pw@127.0.0.1/a.root?authz=Bearer%20x.y: no; what? 'root://127.0.0.1//b?t=1'"
    assert redact(text) == "https://127.0.0.1/a.root: no; what? 'root://127.0.0.1//b'"


def test_a_remark_after_a_name_and_an_ascii_locale(tmp_path):
    for name in ("a.root", "b #2.root", "é.root"):
        (tmp_path / name).touch()
    (tmp_path / "runs.txt").write_text("a.root  # good\nb #2.root\né.root\n", encoding="utf-8")
    count = (
        "import os; from sipmreco._io.inputs import expand_inputs; "
        "print(sum(map(os.path.exists, expand_inputs(['runs.txt']))))"
    )
    ascii_only = os.environ | {"LC_ALL": "C", "PYTHONCOERCECLOCALE": "0", "PYTHONUTF8": "0"}
    found = subprocess.check_output([sys.executable, "-c", count], cwd=tmp_path, env=ascii_only)
    assert int(found) == 3
