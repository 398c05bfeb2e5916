"""Sensors, readouts and noises on which `arrival_ns` is judged, and the figures that judge it."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.signal
from timing_support import LYSO, PLASTIC, best_plain_scatter_ns, set_up, timed_flashes

import sipmreco

LARGE = "S13360-6025PE"
FAST_LYSO = "scintillator:0.07:40"
SLOW_PLASTIC = "scintillator:0.7:1.8:14:0.25"
FLAWS = {"afterpulse": 0.05, "gain_spread": 0.12}


def band_limited(rms, cut_off):
    """An amplifier's noise, up to this share of half the sampling rate."""

    def noise(random, shape):
        white = random.normal(size=(shape[0], shape[1] + 500))
        filtered = scipy.signal.lfilter(*scipy.signal.butter(2, cut_off), white)[:, 500:]
        return rms * filtered / filtered.std()

    return noise


def pickup(height, period):
    """A sine of any phase, with its period in samples."""

    def noise(random, shape):
        phases = np.arange(shape[1]) / period + random.random((shape[0], 1))
        return height * np.sin(2 * np.pi * phases)

    return noise


class SetUp(NamedTuple):
    settings: dict
    light: str
    dimmest: int
    samples: int
    noise: Callable | None = None
    bits: int = 20

    def flashes(self, events, seed=0):
        """The waveforms and the true starts, at three brightnesses over a factor of 30."""
        runs = []
        for photons in (self.dimmest, round(5.5 * self.dimmest), 30 * self.dimmest):
            keys = {"seed": seed + photons, "samples": self.samples, "bits": self.bits}
            waveforms, starts_ns = timed_flashes(self.settings, photons, self.light, events, **keys)
            if self.noise:
                added = self.noise(np.random.default_rng(seed + photons), waveforms.shape)
                waveforms = np.rint(waveforms + added)
            runs.append((waveforms, starts_ns))
        return runs


def _with(settings, **tables):
    return {name: table | tables.get(name, {}) for name, table in settings.items()}


_AMPLIFIER = {"type": "transimpedance", "feedback_ohm": 500, "feedback_pf": 1, "gbw_mhz": 4000}
_POLE_ZERO = {"type": "poles_zeros", "poles_per_ns": [-0.5], "zeros_per_ns": [0], "load_ohm": 10}
_SHAPER = {"type": "poles_zeros", "poles_per_ns": [-0.1, -0.11, -0.12]}
SET_UPS = {
    "lyso": SetUp(set_up(0.2, 500), LYSO, 1000, 1024),
    "lyso-dark-counts": SetUp(
        _with(set_up(0.2, 1000, 20), sipm={"dark_rate_khz": 500}), FAST_LYSO, 400, 1024
    ),
    "lyso-noisy": SetUp(set_up(0.2, 300, 1, LARGE), LYSO, 2000, 700),
    "lyso-clipped": SetUp(set_up(0.2, 500, 3), LYSO, 400, 1500, bits=12),
    "lyso-amplifier": SetUp(
        _with(set_up(0.2, 700, 1, "S14160-3015PS"), readout=_AMPLIFIER, sipm=FLAWS),
        FAST_LYSO,
        500,
        600,
        band_limited(12, 0.2),
    ),
    "lyso-high-pass": SetUp(
        _with(set_up(0.2, 1500, 100, "S12572-050"), readout=_POLE_ZERO),
        "scintillator:0.07:22:44:0.87",
        500,
        500,
        band_limited(6, 0.5),
    ),
    "lyso-compressed": SetUp(
        _with(set_up(0.2, 800, 10, "S13360-6050PE"), readout={"compression_v": 1.5}),
        LYSO,
        500,
        1024,
        pickup(6, 50),
    ),
    "plastic-1ns": SetUp(set_up(1, 250), PLASTIC, 300, 400),
    "plastic-1ns-dim": SetUp(set_up(1, 350, 10), PLASTIC, 30, 400),
    "plastic-1ns-few-cells": SetUp(
        _with(set_up(1, 200, 5, "S13360-1350PE"), sipm=FLAWS), SLOW_PLASTIC, 100, 300
    ),
    "plastic-1ns-cable": SetUp(
        _with(set_up(1, 300, 10, "S12572-025"), readout={"cable_ns": 0.1, "coupling_ns": 200}),
        SLOW_PLASTIC,
        100,
        400,
        band_limited(8, 0.03),
    ),
    "plastic-1ns-pickup": SetUp(
        _with(set_up(1, 300, 5, "S13360-3025PE"), readout={"load_ohm": 25}),
        PLASTIC,
        200,
        300,
        pickup(10, 10.3),
    ),
    "plastic-4ns": SetUp(set_up(4, 100), PLASTIC, 300, 128),
    "plastic-4ns-large": SetUp(set_up(4, 60, 2, LARGE), PLASTIC, 1000, 200),
    "plastic-4ns-shaper": SetUp(
        _with(set_up(4, 100, 10, "S13360-1325PE"), readout=_SHAPER),
        SLOW_PLASTIC,
        100,
        128,
        band_limited(4, 0.3),
    ),
    "led-4ns-ringing": SetUp(
        _with(set_up(4, 125, 1, "S12572-100"), readout=_AMPLIFIER, sipm={"dark_rate_khz": 1000}),
        "gaussian:1.5",
        50,
        128,
    ),
    "plastic-4ns-ringing": SetUp(
        _with(set_up(4, 125, 1, "S12572-100"), readout=_AMPLIFIER, sipm={"dark_rate_khz": 1000}),
        PLASTIC,
        50,
        128,
    ),
}


class Figures(NamedTuple):
    """Each is an array over the brightnesses."""

    scatter_ns: np.ndarray
    over_best: np.ndarray
    pull_width: np.ndarray
    bias_ns: np.ndarray

    @property
    def walk(self):
        """In units of the scatter at the dim end."""
        return np.ptp(self.bias_ns) / self.scatter_ns[0]


def figures(settings, runs):
    """Those of the `runs`, which are reconstructed together."""
    waveforms, starts_ns = map(np.concatenate, zip(*runs, strict=True))
    result = sipmreco.reconstruct(waveforms, [settings, {"output.timing": True}])
    off_ns = (result.arrival_ns.to_numpy() - starts_ns).reshape(len(runs), -1)
    error_ns = result.arrival_ns_err.to_numpy().reshape(len(runs), -1)
    best_ns = [best_plain_scatter_ns(*run, settings["input"]["sample_ns"]) for run in runs]
    bias_ns = off_ns.mean(axis=1)
    scatter_ns = off_ns.std(axis=1)
    pull_width = np.std((off_ns - bias_ns[:, None]) / error_ns, axis=1)
    return Figures(scatter_ns, scatter_ns / best_ns, pull_width, bias_ns)
