"""The errors that the stability chart shows are those of Poisson light."""

import numpy as np
import pytest
from output_support import branches_for, write_output

from sipmreco._report.reading import Reading


def test_errors_are_poisson_and_only_a_step_stands_out(tmp_path):
    random = np.random.default_rng(0)
    branches = branches_for(random, np.zeros((1500, 4)))
    photons = random.poisson(100, (1500, 4)).astype(float)
    photons[750:, 1] = random.poisson(70, 750)
    photons[200, 2] = 1e4
    output = write_output(tmp_path / "counts.root", branches | {"n_photons": photons})
    timeline = Reading([str(output)], {}, lambda done, total: None).timeline

    light, light_err = timeline.total_light()
    assert np.median(light[:30]) == pytest.approx(400, rel=0.01)
    assert np.median(light_err[:30]) == pytest.approx(np.sqrt(400 / 25), rel=0.1)
    shares, errors = timeline.relative_light()
    has_moved = np.abs(shares - 1) > 3 * errors
    assert has_moved[:, 1].mean() > 0.9
    assert not has_moved[:, 2].any()
