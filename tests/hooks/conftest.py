"""Plugin packages that exist for one test."""

import os
import sys
import textwrap

import pytest

from sipmreco._settings import detectors, sensors
from sipmreco._settings.registry import registry


def forget_plugins():
    registry.cache_clear()
    sensors._type_values.cache_clear()
    detectors._made.cache_clear()


@pytest.fixture
def install(tmp_path, monkeypatch):
    """Makes a module a plugin package, for this process and for the commands that it runs."""
    site, modules = tmp_path / "site", []
    site.mkdir()
    monkeypatch.setenv("PYTHONPATH", str(site), prepend=os.pathsep)

    def add(package, code):
        module = package.replace("-", "_")
        info = site / f"{module}-1.0.dist-info"
        info.mkdir()
        (info / "METADATA").write_text(f"Metadata-Version: 2.1\nName: {package}\nVersion: 1.0\n")
        (info / "entry_points.txt").write_text(f"[sipmreco]\nplugin = {module}\n")
        imports = "import numpy as np\nimport pydantic\nfrom sipmreco.plugin import *\n"
        (site / f"{module}.py").write_text(imports + textwrap.dedent(code))
        monkeypatch.syspath_prepend(site)
        modules.append(module)
        forget_plugins()

    yield add
    for module in modules:
        sys.modules.pop(module, None)
    forget_plugins()
