"""Speed beside reading and beside other tools, as ratios within one run, and linearity.

    make benchmark
    python benchmarks/speed.py sparse laser     # only these parts; --help lists them

The time for each further waveform is the difference between a long and a short file, so start-up
does not count. Run it on an idle machine with two cores or more.
"""

import argparse
import contextlib
import functools
import logging
import os
import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import numpy as np
import peers
import uproot
from speed_targets import TARGETS, read, reco
from timing import UNDERSHOOT, least_seconds, spread_waveforms, write_repeated

import sipmreco

FEW, MANY, REPEATS = 10_000, 60_000, 5
FILTERS = {"readout.bandwidth_mhz": 350, "readout.coupling_ns": 500}
GATES_AND_PULSES = {"gates": {"prompt": [90, 230], "late": [230, 900]}, "output.pulses": True}


def report(work, value, unit, must, aim=None, *, at_least=False):
    if value is None:
        print(f"{work:<58}{'the peer is not installed':>28}")
        return
    verdict = "holds" if (value >= must if at_least else value <= must) else "MISSED"
    shown = f"{value:,.0f}" if value > 100 else f"{value:.2f}"
    limits = f"{'>=' if at_least else '<='} {must:,}" + (f" (aim {aim:,})" if aim else "")
    print(f"{work:<58}{shown:>10} {unit}  {limits:<26}{verdict}", flush=True)


def against_target(target, folder):
    seconds = target.measure(folder)
    if seconds is None:
        print(f"{target.work}: the file is not there; see docs/architecture.md")
        return
    scale, unit = (1, "s") if seconds[1] > 1e-3 else (1e6, "us")
    work = f"{target.work} ({seconds[0] * scale:.3g} / {seconds[1] * scale:.3g} {unit})"
    report(work, seconds[0] / seconds[1], "x", target.must, target.aim)


def per_further_waveform(*works, count=MANY - FEW):
    """Seconds, for each pair of an action and its short and long file."""
    actions = [functools.partial(action, path) for action, files in works for path in files]
    return np.diff(least_seconds(*actions, repeats=REPEATS).reshape(-1, 2)).ravel() / count


def two_files(folder, waveforms, channels=1, times=1):
    names = {count * times: folder / f"{count}-{channels}.root" for count in (FEW, MANY)}
    return [write_repeated(path, waveforms, count, channels) for count, path in names.items()]


def against_reading(folder):
    short = functools.partial(spread_waveforms, {"input.sample_ns": 25}, 16, brightest=2e5)
    for name, make, channels, times, must, aim in (
        ("350 MHz and AC coupling", lambda: spread_waveforms(FILTERS), 1, 1, 3, 2),
        ("template with undershoot", lambda: spread_waveforms({"readout": UNDERSHOOT}), 1, 1, 3, 2),
        ("16 samples, 1000 channels", short, 1000, 4, 4, 2),
    ):
        waveforms, settings = make()
        files = two_files(folder, waveforms, channels, times)
        ours, reading = per_further_waveform(
            (functools.partial(reco, settings=settings), files),
            (read, files),
            count=times * (MANY - FEW),
        )
        work = f"{name} / reading ({ours * 1e6:.1f} / {reading * 1e6:.2f} us)"
        report(work, ours / reading, "x", must, aim)


def with_a_spot(folder):
    works = []
    for sigma in (None, 0.25, 0.1):
        waveforms, settings = spread_waveforms({"sipm.spot_sigma": sigma})
        (own := folder / str(sigma)).mkdir()
        works.append((functools.partial(reco, settings=settings), two_files(own, waveforms)))
    even, wide, narrow = per_further_waveform(*works)
    report("a spot of sigma 0.25 / even light", wide / even, "x", 2)
    report("a spot of sigma 0.1 / even light", narrow / even, "x", 2)


def threads_and_channels(folder):
    waveforms, settings = spread_waveforms()
    random = np.random.default_rng(1)
    own = {
        number: {
            "sipm": {"overvoltage_v": random.normal(5, 0.01), "rq_kohm": random.normal(750, 3)}
        }
        for number in range(1000)
    }
    files, wide = two_files(folder, waveforms), two_files(folder, waveforms, channels=1000)
    # Learning so many channels takes seconds, whose scatter would hide the difference.
    reco(wide[0], [settings, {"channels": own}])
    with uproot.open(wide[0].with_name("out.root")) as file:
        learnt = tomllib.loads(file["meta/settings"].array()[0])
    one, two, many, parts = per_further_waveform(
        (functools.partial(reco, settings=settings), files),
        (functools.partial(reco, settings=settings, jobs=2), files),
        (functools.partial(reco, settings=learnt), wide),
        (functools.partial(reco, settings=[settings, GATES_AND_PULSES]), files),
    )
    report("two gates and pulses / without", parts / one, "x", 1.3, 1.1)
    report("two threads, faster than one", one / two, "x", 1.8, 1.95, at_least=True)
    report("1000 channels with their own constants / one", many / one, "x", 1.3)


def against_the_paper():
    events = sipmreco.simulate(photons=1e6, events=4)
    repeated = events[np.arange(8000) % 4]
    paper, many, few = least_seconds(
        lambda: sipmreco.reconstruct(events, {"reco.preset": "paper"}),
        lambda: sipmreco.reconstruct(repeated),
        lambda: sipmreco.reconstruct(repeated[:2000]),
        repeats=3,
    )
    ratio = (paper / 4) / ((many - few) / 6000)
    report("1e6 photons, faster than --preset paper", ratio, "x", 10_000, 100_000, at_least=True)


def against_peers():
    for work, measure, must, aim in (
        ("unfolding, faster than scipy's nnls", peers.nnls_ratio, 1000, None),
        (
            "unfolding, faster than one step of PyUnfold at 100 bins",
            peers.pyunfold_ratio,
            1000,
            None,
        ),
        ("simulating 1e6 photons, faster than SimSiPM", peers.simsipm_ratio, 3, 10),
    ):
        report(work, peers.ratio_or_none(measure), "x", must, aim, at_least=True)


def against_the_floor():
    """Neither of these corrects saturation, or gives an error or a flag."""
    waveforms, settings = spread_waveforms()
    waveforms = np.resize(waveforms, (20_000, waveforms.shape[1]))
    settled = sipmreco.reconstruct(waveforms, settings).attrs["settings"]
    (ours,) = least_seconds(lambda: sipmreco.reconstruct(waveforms, settled))
    for name, method in (("a numpy gated sum", peers.gated_sum), ("phepex", peers.pole_zero)):
        with contextlib.suppress(ImportError):
            (theirs,) = least_seconds(functools.partial(method, waveforms))
            work = f"in memory / {name} ({ours * 50:.1f} / {theirs * 50:.2f} us)"
            print(f"{work:<58}{ours / theirs:>10.0f} x", flush=True)


def start_up(folder):
    sipmreco.simulate_file(folder / "small.root", events=100)

    def run(*arguments, node="login"):
        (folder / node).mkdir(exist_ok=True)
        environment = {k: v for k, v in os.environ.items() if not k.endswith(("_DIR", "_HOME"))}
        environment |= {"HOME": "/nonexistent", "TMPDIR": str(folder / node)}
        command = [sys.executable, "-m", "sipmreco", *arguments]
        subprocess.run(command, cwd=folder, env=environment, check=True, capture_output=True)

    small = functools.partial(run, "reco", "small.root", "-o", "out.root", "--overwrite")
    print(f"{'a small reco, compiling':<58}{least_seconds(small, repeats=1)[0]:>10.0f} s")
    report("a small reco, compiled", least_seconds(small)[0], "s", 3)
    run("jobs", "small.root", "-o", "jobs", "--parts", "10")
    parts = iter(range(10))

    def next_part():
        run("jobs", "run", "jobs", str(part := next(parts)), node=f"node{part // 2}")

    first, second = least_seconds(next_part, next_part)
    report("a job on a fresh node / the next one", first / second, "x", 1.5, 1.1)
    report("--help", least_seconds(functools.partial(run, "--help"))[0], "s", 0.5)


def linearity():
    print(f"\nMean count over the truth, 100 ns\n{'photons':>9}", end="")
    print("".join(f"{name:>16}" for name in ("raw charge", "-N ln(1-x/N)", "paper", "default")))
    for photons in (1e3, 1e4, 1e5, 1e6, 2e6):
        events = sipmreco.simulate(photons=photons, events=max(4, int(2e5 / photons)))
        counts, paper = (
            sipmreco.reconstruct(events, {"reco.preset": p}) for p in ("default", "paper")
        )
        cells, raw = counts.attrs["settings"]["sipm"]["cells"], np.mean(counts.n_pe)
        static = -cells * np.log1p(-raw / cells) if raw < cells else None
        means = (raw, static, np.mean(paper.n_photons), np.mean(counts.n_photons))
        shown = ["no solution" if mean is None else f"{mean / photons:.3f}" for mean in means]
        print(f"{photons:>9.0e}" + "".join(f"{text:>16}" for text in shown), flush=True)


PARTS = {
    **{name: functools.partial(against_target, target) for name, target in TARGETS.items()},
    "readouts": against_reading,
    "spot": with_a_spot,
    "threads": threads_and_channels,
    "paper": lambda folder: against_the_paper(),
    "peers": lambda folder: against_peers(),
    "floor": lambda folder: against_the_floor(),
    "jobs": start_up,
    "linearity": lambda folder: linearity(),
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Speed, as ratios within one run.")
    parser.add_argument("parts", nargs="*", help=f"of {', '.join(PARTS)}; by default all")
    names = parser.parse_args().parts or list(PARTS)
    if unknown := [name for name in names if name not in PARTS]:
        parser.error(f"there is no part {unknown[0]}; choose from {', '.join(PARTS)}")
    logging.disable(logging.WARNING)
    for name in names:
        with tempfile.TemporaryDirectory() as scratch:
            PARTS[name](Path(scratch))
