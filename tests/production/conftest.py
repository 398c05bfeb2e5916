import pytest
from production_support import pulses, settings, write_input

from sipmreco._production.execution import reconstruct_files


@pytest.fixture(autouse=True)
def in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="session", params=["default", "paper"])
def data_set(request, tmp_path_factory):
    """Two inputs, the settings of a preset, and the output of a plain run on one thread."""
    folder = tmp_path_factory.mktemp(request.param)
    is_paper = request.param == "paper"
    sizes = (70, 50) if is_paper else (700, 500)
    inputs = [write_input(folder / f"run{n}.root", pulses(n, seed=n), basket=64) for n in sizes]
    tables = settings(reco={"preset": "paper"}) if is_paper else settings()
    reconstruct_files(inputs, folder / "plain.root", tables, jobs=1)
    return inputs, tables, folder / "plain.root"


@pytest.fixture(scope="session")
def long_run(tmp_path_factory):
    """An input that takes some seconds in small chunks, and its output."""
    folder = tmp_path_factory.mktemp("long")
    source = write_input(folder / "long.root", pulses(3000))
    reconstruct_files([source], folder / "plain.root", settings(), jobs=1)
    return source, folder / "plain.root"
