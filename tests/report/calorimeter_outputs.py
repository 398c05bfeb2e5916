"""Outputs of the simulated calorimeter, made as a user would make them from the datasheet."""

import numpy as np
from calorimeter import FAULTS, Calorimeter

import sipmreco

KIND_OF_FAULT = {
    "dead": "dead",
    "noisy": "noisy",
    "hot": "hot",
    "low_bias": "weak",
    "badly_coupled": "weak",
}
"""What the report should call each fault that can be planted."""
BEAM_GEV = 20


def with_random_faults(seed):
    """A calorimeter of 32 channels, with one fault of each kind."""
    channels = np.random.default_rng(seed).choice(32, len(FAULTS), replace=False)
    return Calorimeter(32, seed, dict(zip(channels.tolist(), FAULTS, strict=True)))


def reconstruct_runs(calorimeter, folder):
    """Yield the name, whether a pedestal run was used, and the output, for muons and a beam."""
    datasheet = calorimeter.datasheet(folder)
    pedestal = sipmreco.calibrate.pedestal(calorimeter.pedestal_run().waveform, datasheet)
    runs = {"muons": calorimeter.muon_run(), "beam": calorimeter.beam_run(BEAM_GEV, events=200)}
    for name, run in runs.items():
        waveforms = run.write(folder / f"{name}.root")
        for has_pedestal_run in (True, False):
            settings = [datasheet, pedestal] if has_pedestal_run else datasheet
            output = folder / f"{name}_{'counts' if has_pedestal_run else 'datasheet'}.root"
            sipmreco.reconstruct_files(waveforms, output, settings, jobs=1)
            yield name, has_pedestal_run, output


def expected_findings(calorimeter):
    return {(channel, KIND_OF_FAULT[fault]) for channel, fault in calorimeter.faults.items()}
