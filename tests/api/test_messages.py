"""A message carries its settings and arguments, and the command line and Python each word them."""

import ast
import pickle
import re
from pathlib import Path

import pytest

import sipmreco
from sipmreco._messages import Argument, Command, Message, Setting, for_command_line, for_python

SOURCE = Path(sipmreco.__file__).parent
ONLY_FOR_THE_COMMAND_LINE = ("--scheduler ", "--set ", "sipm.type, --", "readout.type, --")


@pytest.mark.parametrize(
    ("mention", "command_line", "python"),
    [
        (Setting("input.tree"), "--tree", "the setting input.tree"),
        (Setting("sipm.type", "ideal"), "--sipm ideal", 'settings={"sipm.type": "ideal"}'),
        (Setting("a.b", "VALUE"), "--set a.b=VALUE", 'settings={"a.b": VALUE}'),
        (Setting("a.b", "-0.5"), "--set a.b=-0.5", 'settings={"a.b": -0.5}'),
        (Setting("a.b", [3, 9]), "--set a.b=[3,9]", 'settings={"a.b": [3,9]}'),
        (Argument("skip_damaged", True), "--skip-damaged", "skip_damaged=True"),
        (Argument("channel", 1), "--channel 1", "channel=1"),
        (Argument("gain"), "--gain", "the argument gain"),
        (
            Command("calibrate double-pulse"),
            "`sipmreco calibrate double-pulse`",
            "`sipmreco.calibrate.double_pulse`",
        ),
    ],
)
def test_wordings(mention, command_line, python):
    assert for_command_line(Message(mention)) == command_line
    assert for_python(Message(mention)) == python


def test_an_error_keeps_its_setting_when_it_is_sent_wrapped_and_worded():
    error = sipmreco.SettingsError(Message("give ", Setting("input.tree")))
    wrapped = "a: " + Message("b: ", pickle.loads(pickle.dumps(error))) + "!"
    assert for_python(wrapped) == "a: b: give the setting input.tree!"
    assert for_command_line(for_python(wrapped)) == "a: b: give --tree!"


def test_a_users_text_is_not_reworded(tmp_path):
    output = tmp_path / "a --tree b --overwrite c.root"
    output.touch()
    with pytest.raises(sipmreco.SettingsError) as caught:
        sipmreco.simulate_file(output, events=1)
    assert str(caught.value) == f"{output}: the output exists already; overwrite=True replaces it"


def test_a_logged_warning_is_worded_for_python(caplog):
    sipmreco.reconstruct(sipmreco.simulate(photons=1e6, events=1))
    assert "`sipmreco.calibrate.scan` checks it" in caplog.text


def spelt_out_flags(path):
    """Texts that hold a flag, other than docstrings, scripts and the arguments of `Either`."""
    nodes = list(ast.walk(ast.parse(path.read_text())))
    exempt = {node.value for node in nodes if isinstance(node, ast.Expr)}
    for node in nodes:
        if isinstance(node, ast.Call) and getattr(node.func, "id", "") == "Either":
            exempt.update(node.args)
    for node in nodes:
        if isinstance(node, ast.Constant) and isinstance(node.value, str) and node not in exempt:
            is_allowed = node.value.startswith(("#", *ONLY_FOR_THE_COMMAND_LINE))
            if re.search(r"(^|\s)--[a-z]|`sipmreco calibrate", node.value) and not is_allowed:
                yield f"{path.relative_to(SOURCE)}:{node.lineno}"


def test_only_the_command_line_spells_out_flags():
    paths = [path for path in SOURCE.rglob("*.py") if path.parts[len(SOURCE.parts)] != "_cli"]
    assert [place for path in paths for place in spelt_out_flags(path)] == []
