"""The warning of a template that ends before its pulse does."""

import numpy as np
import pytest

from sipmreco._settings.config import Config
from sipmreco._settings.loading import load_tables

T = np.arange(4000.0)
FAST = np.exp(-T / 6) - np.exp(-T / 2)
SLOW_TAIL = FAST + 0.02 * (np.exp(-T / 300) - np.exp(-T / 5))
COUPLED = FAST - np.convolve(FAST, np.exp(-T / 200) / 200)[: len(T)]


def notes(values):
    template = {"type": "template", "values": values, "sample_ns": 1, "peak_v": 1e-3}
    config = Config(load_tables([{"sipm.type": "ideal", "readout": template}]))
    return [note for note in config.notes if "template" in note]


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(
    "values", [SLOW_TAIL[:200], SLOW_TAIL[:800], COUPLED[:300], FAST[:22], FAST[:200] + 0.004]
)
def test_a_cut_tail_draws_a_warning(values, sign):
    (note,) = notes(sign * values)
    assert note.startswith("warning: the template has not faded")


@pytest.mark.parametrize("values", [FAST[:40], SLOW_TAIL[:2000], COUPLED[:1500], [0, 1, 0.3, 0]])
def test_a_faded_template_draws_none(values):
    assert not notes(values)


def test_noise_is_no_tail():
    noise = np.random.default_rng(1).normal(0, 0.004, (20, 300))
    assert not any(notes(FAST[:300] + row) for row in noise)
    assert all(notes(SLOW_TAIL[:300] + row) for row in noise)
