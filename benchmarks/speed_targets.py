"""The speeds that detectors need, each as a ratio of two CPU times on one thread.

`speed.py` runs them. Each function returns the seconds of the work, and those of what it is held
against. Errors and flags are on throughout.
"""

import functools
import os
import resource
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import awkward as ak
import numpy as np
import random_setups
import uproot
from timing import LASER_RUN, laser_waveforms, least_seconds, spread_waveforms, write_repeated

import sipmreco

SHORT_SENSOR = {
    "sipm.type": "S13360-6025PE",
    "input.sample_ns": 4,
    "input.volts_per_count": 2.5e-4,
}
RANDOM_SETUPS = 150
"""So many are drawn, and about two in five of them have over 300 samples."""

least_cpu_seconds = functools.partial(least_seconds, clock=time.process_time)


def read(path):
    with uproot.open(path, array_cache=None) as file:
        for _ in file["events"].iterate("waveform", step_size="20 MB", library="np"):
            pass


def reco(path, settings, jobs=1):
    sipmreco.reconstruct_files(
        path, path.with_name("out.root"), settings, jobs=jobs, overwrite=True
    )


def calorimeter_entries(lit_share, entries=400, channels=500, samples=24):
    """Waveforms [entry][channel][sample], and settled settings with a gain for each channel."""
    random = np.random.default_rng(1)
    count = 40 * channels
    photons = np.exp(random.uniform(np.log(100), np.log(3e4), count)).round()
    photons *= random.random(count) < lit_share
    keys = {"samples": samples, "light": "box:8", "start_ns": samples}
    flashes = sipmreco.simulate(SHORT_SENSOR, photons=photons, **keys).waveform.to_numpy()
    waveforms = np.resize(flashes, (entries, channels, samples))
    gains = {f"channels.{n}.readout.gain": 1 + 1e-5 * n for n in range(channels)}
    return waveforms, sipmreco.reconstruct(waveforms[:40], SHORT_SENSOR | gains).attrs["settings"]


def short_waveforms(folder, lit_share):
    """For each waveform: a `Reconstructor` on 400 entries, and numpy's sum over the samples."""
    waveforms, settings = calorimeter_entries(lit_share)
    count = sipmreco.Reconstructor(settings)
    seconds = least_cpu_seconds(lambda: count(waveforms), lambda: waveforms.sum(axis=-1))
    return seconds / waveforms[..., 0].size


def file_against_reading(folder, waveforms, settings, few, many):
    """For each further waveform of a file: `reco`, and uproot only reading it."""
    files = [write_repeated(folder / f"{count}.root", waveforms, count) for count in (few, many)]
    actions = [functools.partial(reco, path, settings) for path in files]
    actions += [functools.partial(read, path) for path in files]
    seconds = least_cpu_seconds(*actions, repeats=3).reshape(2, 2)
    return np.diff(seconds).ravel() / (many - few)


def laser_run(folder):
    if not LASER_RUN.exists():
        return None
    waveforms, settings = laser_waveforms()
    return file_against_reading(folder, waveforms.astype(np.int16), settings, 20_000, 140_000)


def long_waveforms(folder):
    return file_against_reading(folder, *spread_waveforms(), 10_000, 60_000)


def slowest_setup(folder):
    """For each sample, with learning: the slowest set-up of over 300 samples, and the median."""
    setups = map(random_setups.draw, range(RANDOM_SETUPS))
    seconds = []
    for setup in (setup for setup in setups if setup.waveforms.shape[1] > 300):
        count = functools.partial(sipmreco.reconstruct, setup.waveforms, setup.settings)
        repeats = 1 if seconds else 2  # the first call loads the kernels
        seconds.append(least_cpu_seconds(count, repeats=repeats)[0] / setup.waveforms.size)
    return max(seconds), np.median(seconds)


def bias_and_temperature(folder, channels=64, n_entries=150):
    """For each waveform: with a bias and a temperature of its own, and without.

    The noise is learnt beforehand. That takes far longer than counting, and would hide the cost.
    """
    waveforms, settings = spread_waveforms()
    random = np.random.default_rng(1)
    shape = (n_entries, channels)
    entries = ak.Array(
        {
            "waveform": np.resize(waveforms, (*shape, waveforms.shape[1])),
            "bias": random.normal(57, 0.05, shape),
            "temperature": random.normal(25, 0.5, shape),
        }
    )
    gains = {f"channels.{n}.readout.gain": 1 + 1e-4 * n for n in range(channels)}
    sensor = {"bias_v": 57, "breakdown_v": 52}
    fixed = [settings, gains, {"input.branch": "waveform", "sipm": sensor}]
    branches = {"bias_branch": "bias", "temperature_branch": "temperature"}
    monitored = [*fixed, {"conditions": branches}]
    settled = [
        sipmreco.reconstruct(entries[:24], given).attrs["settings"] for given in (monitored, fixed)
    ]
    actions = [functools.partial(sipmreco.Reconstructor(given), entries) for given in settled]
    return least_cpu_seconds(*actions) / (n_entries * channels)


def further_run(folder, channels=1000):
    """Setting up a run with other overvoltages than the last, and counting 100 of its entries."""
    waveforms, settings = spread_waveforms()
    dark = sipmreco.simulate(settings, photons=0, events=4999, samples=waveforms.shape[1])
    dark = np.resize(dark.waveform.to_numpy(), (40, channels, waveforms.shape[1]))
    pedestal = sipmreco.calibrate.pedestal(dark, settings)
    entries = np.resize(waveforms, (20, channels, waveforms.shape[1]))
    random = np.random.default_rng(1)
    counters = []

    def set_up():
        overvoltages_v = enumerate(random.normal(5, 0.02, channels).tolist())
        run = {f"channels.{n}.sipm.overvoltage_v": volts for n, volts in overvoltages_v}
        counters[:] = [sipmreco.Reconstructor([settings, pedestal, run])]
        counters[0](entries[:1])  # some tables wait for the first waveforms

    set_up()
    set_up_s, twenty_s = least_cpu_seconds(set_up, lambda: counters[0](entries), repeats=2)
    return set_up_s - twenty_s / 20, 5 * twenty_s


def first_reco(folder):
    """A small `reco` with an empty kernel cache, and the next one."""
    sipmreco.simulate_file(folder / "small.root", events=100)
    environment = {k: v for k, v in os.environ.items() if not k.endswith(("_DIR", "_HOME"))}
    environment |= {"HOME": "/nonexistent", "TMPDIR": str(folder)}
    command = [sys.executable, "-m", "sipmreco", "reco", "small.root", "-o", "out.root"]

    def run():
        subprocess.run(
            [*command, "--overwrite"], cwd=folder, env=environment, check=True, capture_output=True
        )

    def children_s():
        return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])

    return [least_seconds(run, repeats=repeats, clock=children_s)[0] for repeats in (1, 3)]


class Target(NamedTuple):
    work: str
    measure: Callable[[Path], tuple[float, float] | None]
    must: float
    aim: float


TARGETS = {
    "sparse": Target(
        "500 x 24 samples, 5 % lit / a sum",
        functools.partial(short_waveforms, lit_share=0.05),
        15,
        6,
    ),
    "lit": Target(
        "500 x 24 samples, all lit / a sum", functools.partial(short_waveforms, lit_share=1), 60, 25
    ),
    "laser": Target("umd_laser.root as int16 / reading", laser_run, 3, 1.5),
    "long": Target("1024 samples / reading", long_waveforms, 1.7, 1.3),
    "slowest": Target("slowest random set-up / median", slowest_setup, 6, 3),
    "monitored": Target("own bias and temperature / fixed", bias_and_temperature, 2, 1.2),
    "set-up": Target("a further run / 100 entries", further_run, 0.3, 0.1),
    "first-run": Target("the first reco / the next", first_reco, 10, 4),
}
