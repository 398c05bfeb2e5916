"""The kernels also run without the compiler, for a debugger."""

import json
import os
import subprocess
import sys

import pytest

FULL_PATH = """
import json, sipmreco
sensor = {"sipm": {"type": "S13360-6025PE", "cells": 400}}
events = sipmreco.simulate(sensor, photons=300, events=1, samples=256)
parts = {"gates.first": [0, 150], "output.pulses": True, "input.adc_range": [0, 9000]}
print(json.dumps(sipmreco.reconstruct(events, parts).to_list()))
"""
SCREENED = """
import json, sipmreco
sensor = {"sipm.type": "S13360-6025PE", "input.sample_ns": 4}
events = sipmreco.simulate(sensor, photons=300, events=40, samples=24, light="box:8", start_ns=24)
print(json.dumps(sipmreco.reconstruct(events).to_list()))
"""


@pytest.mark.long
@pytest.mark.parametrize("script", [FULL_PATH, SCREENED], ids=["full path", "screened"])
def test_plain_python_gives_the_compiled_result(script):
    compiled, plain = (
        json.loads(subprocess.check_output([sys.executable, "-c", script], env=os.environ | more))
        for more in ({}, {"NUMBA_DISABLE_JIT": "1"})
    )
    for one, other in zip(compiled, plain, strict=True):
        assert one["n_photons"] > 100
        assert other == {name: pytest.approx(value, rel=1e-5) for name, value in one.items()}
