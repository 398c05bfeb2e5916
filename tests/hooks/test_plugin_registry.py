"""What `sipmreco plugins` shows, and which packages are refused."""

import re

import pytest

import sipmreco
from sipmreco import SettingsError
from sipmreco._inspection.plugins import describe_plugin, list_plugins


def offering(hook, offers):
    return f"@hookimpl\ndef sipmreco_{hook}():\n    return {offers}\n"


MODEL = "class M(CellModel):\n    def released_pe(self, *_): pass\n"
REFUSED = {
    "import fails": ("import a_module_that_is_not_there", "a_module_that_is_not_there"),
    "syntax error": ("def (", "SyntaxError"),
    "hook fails": (offering("sensors", "1 / 0"), "ZeroDivisionError"),
    "hook misspelt": (offering("sensor", "{}"), "sipmreco_sensor'"),
    "hook unmarked": ("def sipmreco_sensors():\n    return {}", "@hookimpl"),
    "no dict": (offering("stages", "[]"), "must return a dict"),
    "wrong kind": (offering("readouts", "{'x': SensorType('x', {})}"), "not a complete readout"),
    "abstract": (offering("stages", "{'x': Stage}"), "not a complete stage"),
    "abstract model": (offering("cell_models", "{'x': CellModel}"), "not a complete cell model"),
    "model named as a key": (MODEL + offering("cell_models", "{'gain': M}"), "no key of [sipm]"),
    "model scans no key": (
        MODEL + "    scanned = ('tau_ns',)\n" + offering("cell_models", "{'m': M}"),
        "none of its keys",
    ),
    "model with steady light": (
        MODEL + "    describes = ('background_ghz',)\n" + offering("cell_models", "{'m': M}"),
        "in `describes`",
    ),
    "name taken": (offering("sensors", "{'IDEAL': SensorType('x', {})}"), "offered by both"),
    "alias taken": (
        offering("sensors", "{'x': SensorType('x', {}, aliases=('S13360-6025',))}"),
        "offered by both",
    ),
}


@pytest.mark.parametrize("fault", REFUSED)
def test_a_broken_package_is_named(install, fault):
    code, cause = REFUSED[fault]
    install("faulty-plugin", code)
    with pytest.raises(SettingsError, match="faulty-plugin") as refusal:
        list_plugins()
    assert cause in str(refusal.value)


def test_two_packages_with_one_name_stop_a_run(install, cli, tmp_path):
    for package in ("first-plugin", "second-plugin"):
        install(package, offering("sensors", "{'twin': SensorType('x', {})}"))
    message = cli("simulate", "-o", "out.root", code=2).stderr
    assert all(word in message for word in ("twin", "first-plugin", "second-plugin"))
    assert not (tmp_path / "out.root").exists()


def test_the_listing_has_every_kind_and_marks_estimates(install, cli):
    values = "{'cells': Sourced(9, 'counted'), 'rq_kohm': Estimated(1.5, 'a guess')}"
    install("odd-plugin", offering("sensors", f"{{'odd': SensorType('[b]$x$', {values})}}"))
    listing = cli("plugins").stdout
    assert re.search(r"odd +odd-plugin +\[b\]\$x\$\n +estimated: rq_kohm\n", listing)
    for name in (
        "S13360-6025PE",
        "ideal",
        "circuit",
        "shunt",
        "template",
        "pedestal",
        "correct",
        "root",
    ):
        assert re.search(rf"^  {name} +sipmreco ", listing, re.MULTILINE)


@pytest.mark.parametrize(
    ("name", "line"),
    [
        ("s13360-6025pe-FIT", r"rq_kohm +794 \+- 31 +source: arXiv:2010.14886, table 2"),
        ("S13360-3050", r"rq_kohm +286 +estimated: for a recovery time"),
        ("custom", r"illuminated_fraction +- +The share"),
        ("transimpedance", r"feedback_ohm +required +Feedback resistor"),
        ("circuit", r"Takes from \[sipm\]: crosstalk, afterpulse"),
        ("correct", r"n_photons +photons +Those that"),
        ("root", r"polarity +auto "),
    ],
)
def test_one_plugin_in_full(name, line):
    assert re.search(line, describe_plugin(name))


def test_an_unknown_name_gets_the_nearest(cli):
    assert "did you mean 'shunt'" in cli("plugins", "shunts", code=2).stderr


def test_a_plugins_readout_keeps_the_load_as_a_built_in_one_does(install):
    install(
        "own-load",
        """
        class Own(Readout):
            load_ohm: float = 50.0
            def load(self): return Transfer(self.load_ohm)
            def electronics(self): return Transfer(self.load_ohm)

        @hookimpl
        def sipmreco_readouts(): return {"own": Own}
        """,
    )
    earlier = {"sipm.type": "ideal", "readout": {"type": "shunt", "load_ohm": 10, "gain": 3}}
    assert sipmreco.detector([earlier, {"readout.type": "own"}]).readout.load_ohm == 10
