"""Random runs whose light is hard to tell from noise, counted blind and with a pedestal run.

    python benchmarks/random_runs.py [FIRST_SEED [COUNT]]

A run has 100 to 4000 samples, one of eight kinds of light, and up to two troubles of real
digitizers. One in four comes from the cell-by-cell simulation of a sensor that saturates. The
others are made photon by photon, without the simulator.

An unflagged event is wrong if it misses by 5 % of the run's usual light, or of its own if that is
more, and also by four times its error or by 30 %. A run is right if its unflagged light sums to
the truth within 3 % and two standard errors, if at most 2 % of its events are wrong, and if at
least 60 % are unflagged. Photons at the very edges of a window may be counted or not.
"""

import logging
import sys
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.signal
from random_setups import log_uniform

import sipmreco

EVENTS = 160
FINE = 4
"""Steps within a sample, on which photons arrive."""
TROUBLES = ("slow noise", "hum", "pickup with the trigger", "jumps", "drift")
LIGHTS = (
    *("flash", "flash at any time", "long LED pulse", "scintillator", "slow component"),
    *("late flashes", "pile-up", "dark counts"),
)
SIMULATED_LIGHTS = ("box:10", "box:150", "scintillator:2:40", "scintillator:1:8:120:0.3")


@dataclass
class Run:
    kind: str
    signal: np.ndarray
    """[event, sample], in units of the white noise."""
    settings: dict
    fewest: np.ndarray
    most: np.ndarray
    """The true photons of each event, without and with those at the edges."""


class Score(NamedTuple):
    is_right: bool
    wrong: float
    unflagged: float
    bias: float
    pulls: float
    """Their RMS, for the unflagged events with light."""


def draw_times(random, kind, samples, fall, start, decay):
    """The photons of one event, in samples."""

    def flashes(starts, photons):
        return np.repeat(starts, photons) + random.exponential(0.1 * fall, len(starts) * photons)

    start += random.random()
    photons = random.integers(150, 450)
    if kind == "flash at any time":
        return flashes([random.uniform(0.05, 0.9) * samples], photons)
    if kind == "long LED pulse":
        return start + random.uniform(0, 2 * decay, photons)
    if kind == "scintillator":
        return start + random.exponential(decay, photons)
    if kind == "slow component":
        return np.append(flashes([start], photons), start + random.exponential(decay, photons // 2))
    if kind == "late flashes":
        late = start + random.exponential(2 * decay, random.poisson(2))
        return np.append(flashes([start], photons), flashes(late, 40))
    at_any_time = random.uniform(-samples, samples, random.poisson(0.3 * samples / decay * 2))
    if kind == "pile-up":
        return flashes(at_any_time, photons)
    if kind == "dark counts":
        return np.append(flashes([start], random.poisson(4)), at_any_time)
    return flashes([start], photons)


def linear_run(random):
    kind = random.choice(LIGHTS)
    samples = round(log_uniform(random, 100, 4000))
    fall = np.clip(samples * log_uniform(random, 0.01, 0.06), 3, 100)
    rise = max(0.8, fall * random.uniform(0.03, 0.25))
    decay = min(0.15 * samples, fall * random.uniform(1, 6))
    start = samples * random.uniform(0.05, 0.3)
    lit_share = random.choice([1, 1, 0.5, 0.15])
    steps = np.arange(round(FINE * 14 * fall)) / FINE
    pulse = np.exp(-steps / fall) * np.expm1(-steps / rise) ** 2
    is_long = kind in ("long LED pulse", "scintillator")
    height = log_uniform(random, 25, 500) / 300 * (1 + is_long * decay / fall)
    pulse *= (random.uniform(10, 30) if kind == "dark counts" else height) / pulse.max()

    events = [draw_times(random, kind, samples, fall, start, decay) for _ in range(EVENTS)]
    if kind not in ("pile-up", "dark counts"):
        events = [times if random.random() < lit_share else times[:0] for times in events]
    arrivals = [np.histogram(times, 2 * FINE * samples, (-samples, samples))[0] for times in events]
    light = scipy.signal.oaconvolve(np.array(arrivals, float), pulse[None], axes=1)
    signal = light[:, FINE * samples : 2 * FINE * samples : FINE]
    edge = 3 + 3 * rise
    fewest = [np.sum((times > edge) & (times < samples - edge)) for times in events]
    most = [np.sum((times > -edge) & (times < samples)) for times in events]
    readout = {"type": "template", "values": pulse, "sample_ns": 1 / FINE, "volts_per_unit": 1e-3}
    settings = {"sipm.type": "ideal", "input.volts_per_count": 1e-3, "readout": readout}
    return Run(kind, signal, settings, np.array(fewest), np.array(most))


def saturating_run(random):
    """3600 cells, and up to a photon and a half for each."""
    samples = round(log_uniform(random, 1000, 4000))
    settings = {
        "sipm.type": "S13360-3050PE",
        "sipm.exact": True,  # its estimated constants are those of the simulation
        "input.volts_per_count": log_uniform(random, 2e-4, 1e-3),
    }
    photons = log_uniform(random, 100, 5400, EVENTS).round()
    photons *= random.random(EVENTS) < random.choice([1, 0.3])
    events = sipmreco.simulate(
        [settings, {"input.sample_ns": 1}],
        photons=photons,
        light=str(random.choice(SIMULATED_LIGHTS)),
        start_ns=random.uniform(20, 200),
        jitter_ns=1,
        samples=samples,
        bits=0,
        noise_counts=0,
        baseline_counts=0,
        seed=int(random.integers(2**31)),
    )
    return Run("saturating", events.waveform.to_numpy(), settings, photons, photons)


def draw_noise(random, troubles, samples):
    """For twice as many events as a run has: its own, and those of its pedestal run."""
    shape = (2 * EVENTS, samples)
    times = np.arange(samples)
    noise = random.normal(500, 1, shape)
    if "slow noise" in troubles:
        kept = np.exp(-1 / log_uniform(random, 1, 0.03 * samples))
        white = random.normal(0, np.sqrt(1 - kept**2), (2 * EVENTS, 2 * samples))
        noise += scipy.signal.lfilter([1], [1, -kept], white)[:, samples:]
    for name, phases in (("hum", (2 * EVENTS, 1)), ("pickup with the trigger", 1)):
        if name in troubles:
            angles = 2 * np.pi * times / log_uniform(random, 4, 0.1 * samples)
            noise += random.uniform(1, 3) * np.sin(angles + random.uniform(0, 7, phases))
    if "jumps" in troubles:
        noise += random.normal(0, log_uniform(random, 1, 20), (2 * EVENTS, 1))
    if "drift" in troubles:
        noise += random.normal(random.uniform(-2, 2), 0.7, (2 * EVENTS, 1)) * times / samples
    return noise


def draw(seed):
    """A run, its waveforms, those of its pedestal run, and its description."""
    random = np.random.default_rng([19, seed])
    run = saturating_run(random) if random.random() < 0.25 else linear_run(random)
    run.settings |= {"input.sample_ns": 1, "input.polarity": "positive"}
    samples = run.signal.shape[1]
    troubles = random.choice(TROUBLES, random.integers(3), replace=False).tolist()
    noise = draw_noise(random, troubles, samples)
    waveforms = np.rint(run.signal + noise[:EVENTS]).astype(np.int32)
    without_light = np.rint(noise[EVENTS:]).astype(np.int32)
    description = ", ".join([f"{samples} samples", run.kind, *troubles])
    return run, waveforms, without_light, description


def score(run, counts):
    photons = counts.n_photons.to_numpy()
    errors = counts.n_photons_err.to_numpy()
    is_trusted = counts.flags.to_numpy() == 0
    misses = photons - np.clip(photons, run.fewest, run.most)
    scales = np.maximum(run.most, run.most[run.most > 0].mean())
    is_wrong = np.abs(misses) > np.clip(4 * errors, 0.05 * scales, 0.3 * scales)
    wrong = np.mean(is_trusted & is_wrong)
    is_lit = is_trusted & (run.most > 0)
    if not is_lit.any():
        return Score(False, wrong, is_trusted.mean(), np.nan, np.nan)
    light = run.most[is_lit].sum()
    bias = misses[is_lit].sum() / light
    bias_err = misses[is_lit].std() * np.sqrt(is_lit.sum()) / light
    is_right = abs(bias) <= 0.03 + 2 * bias_err and wrong <= 0.02 and is_trusted.mean() >= 0.6
    pulls = np.sqrt(np.mean((misses / errors)[is_lit] ** 2))
    return Score(is_right, wrong, is_trusted.mean(), bias, pulls)


def judge(seed):
    """The scores of a run, blind and with its pedestal run. Prints those that are not right."""
    run, waveforms, without_light, description = draw(seed)
    pedestal = sipmreco.calibrate.pedestal(without_light, run.settings)
    scores = []
    for way, settings in (("blind", run.settings), ("pedestal run", [run.settings, pedestal])):
        found = score(run, sipmreco.reconstruct(waveforms, settings))
        scores.append(found)
        if not found.is_right:
            print(
                f"{seed}, {way}: {description}: bias {found.bias:+.1%}, {found.wrong:.1%} wrong, "
                f"{found.unflagged:.0%} unflagged",
                flush=True,
            )
    return scores


def summarise(way, scores):
    """Print the figures. Returns the share of runs that are right, and of events that are wrong."""
    right, wrong, unflagged, _, pulls = np.transpose(scores)
    low, usual, high = np.nanquantile(pulls, [0.1, 0.5, 0.9])
    print(
        f"{way}: {right.mean():.1%} of {len(scores)} runs right; {unflagged.mean():.1%} of events "
        f"unflagged, {wrong.mean():.2%} wrong and unflagged; pulls {usual:.2f} wide, and "
        f"{low:.2f} to {high:.2f} in 80 % of the runs"
    )
    return right.mean(), wrong.mean()


def main(first_seed=0, count=100):
    """Whether the figures keep their bounds."""
    blind, calibrated = zip(*map(judge, range(first_seed, first_seed + count)), strict=True)
    right, wrong = summarise("Blind", blind)
    holds = right >= 0.85 and wrong < 0.01
    right, wrong = summarise("With a pedestal run", calibrated)
    return holds and right >= 0.94 and wrong < 0.003


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    sys.exit(not main(*map(int, sys.argv[1:])))
