"""The docstring of a public function lists its parameters."""

import inspect
import re

import pytest

import sipmreco
from sipmreco import plugin, testing


def public_functions():
    for module in (sipmreco, sipmreco.calibrate, sipmreco.plot, plugin, testing):
        for thing in (getattr(module, name) for name in module.__all__):
            members = vars(thing) if inspect.isclass(thing) else {"function": thing}
            public = (one for name, one in members.items() if not name.startswith("_"))
            yield from filter(inspect.isfunction, public)


@pytest.mark.parametrize("function", list(public_functions()), ids=lambda one: one.__qualname__)
def test_the_parameters_are_listed_in_order(function):
    section = inspect.getdoc(function).partition("Args:\n")[2].partition("\n\n")[0]
    listed = re.findall(r"^    \**(\w+): ", section, re.MULTILINE)
    assert listed == [name for name in inspect.signature(function).parameters if name != "self"]
