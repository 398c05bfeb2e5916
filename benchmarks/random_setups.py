"""Random set-ups with the troubles of real digitizers, made without sipmreco's simulator.

    python benchmarks/random_setups.py [FIRST_SEED [COUNT]]

Each has one flash in each of 200 events, 25 to 2000 times as high as the white noise, and up to
three troubles. A set-up is right if its median count is within 3 %, at least 90 % of its events
are unflagged, and at most 2 % are wrong and unflagged. An event is wrong if it is off by more than
10 %, and either by four times its error or by half.
"""

import sys
from dataclasses import dataclass

import numpy as np
from scipy.signal import fftconvolve, lfilter

import sipmreco

EVENTS = 200
FINE = 8
"""Steps within a sample, on which pulses are drawn."""
TROUBLES = ("slow noise", "slope", "jumps", "pickup", "locked pickup", "tail", "edge", "coupling")


@dataclass
class SetUp:
    waveforms: np.ndarray
    settings: dict
    true_pe: np.ndarray
    description: str


def log_uniform(random, low, high, size=None):
    return np.exp(random.uniform(np.log(low), np.log(high), size))


def draw_shape(random, fall, times):
    """A pulse of height 1, its name, and the samples that its main lobe lasts."""
    kind = random.choice(["two exponentials", "fast and slow", "shaped", "bell"])
    rise = max(1, fall * random.uniform(0.03, 0.5))
    if kind == "shaped":
        order = random.integers(1, 5)
        pulse = (times / fall) ** order * np.exp(-times / fall * np.sqrt(order + 1))
    elif kind == "bell":
        rise = max(1, fall * random.uniform(0.3, 0.7))
        pulse = np.exp(
            -0.5 * ((times - 3.5 * rise) / np.where(times < 3.5 * rise, rise, fall)) ** 2
        )
    else:
        fast = (kind == "fast and slow") * 2 * np.exp(-times / max(2, fall / 5))
        pulse = (np.exp(-times / fall) + fast) * -np.expm1(-times / rise)
    pulse /= pulse.max()
    return pulse, kind, np.flatnonzero(pulse > 0.1)[-1] / FINE


def draw_noise(random, troubles, samples, lobe):
    """In units of the white noise."""
    shape, times = (EVENTS, samples), np.arange(samples)
    noise = random.normal(size=shape)
    if "slow noise" in troubles:
        width = max(1, lobe * random.uniform(0.1, 0.6))
        lags = np.arange(-int(4 * width), int(4 * width) + 1) / width
        kernel = np.exp(-0.5 * lags**2) if random.random() < 0.5 else np.exp(-lags) * (lags >= 0)
        white = random.normal(size=(EVENTS, samples + len(kernel) - 1))
        slow = fftconvolve(white, kernel[None] / np.linalg.norm(kernel), "valid", axes=1)
        noise += random.uniform(0.5, 2) * slow
    if "slope" in troubles:
        rise = random.uniform(-5, 5) + random.uniform(0, 4) * random.normal(size=(EVENTS, 1))
        noise += rise * times / samples
    if "jumps" in troubles:
        noise += log_uniform(random, 1, 30) * random.normal(size=(EVENTS, 1))
    for name, phases in (("pickup", (EVENTS, 1)), ("locked pickup", 1)):
        if name in troubles:
            period, phase = log_uniform(random, 2.5, samples / 1.5), random.uniform(0, 7, phases)
            noise += random.uniform(1, 5) * np.sin(2 * np.pi * times / period + phase)
    if "edge" in troubles:
        is_bad = random.random(EVENTS) < random.choice([0.2, 1])
        noise[:, random.choice([0, -1])] += random.choice([-1, 1]) * random.uniform(5, 40) * is_bad
    return noise


def draw(seed):
    random = np.random.default_rng(seed)
    troubles = random.choice(TROUBLES, random.integers(0, 4), replace=False).tolist()
    samples = round(log_uniform(random, 14, 2000))
    fall = log_uniform(random, 1.5, min(100, 0.2 + samples / 10))
    times = np.arange(FINE * round(samples + 30 * fall + 20)) / FINE
    pulse, kind, lobe = draw_shape(random, fall, times)
    if "coupling" in troubles:
        tau = FINE * lobe * log_uniform(random, 2, 30)
        times = np.arange(len(times) + round(8 * tau)) / FINE
        pulse = np.pad(pulse, (0, len(times) - len(pulse)))
        pulse = lfilter([1, -1], [1, -np.exp(-1 / tau)], pulse)

    def recorded(arrivals):
        return np.interp(np.arange(samples) - arrivals[:, None], times, pulse, left=0, right=0)

    height, jitter = log_uniform(random, 25, 2000), random.uniform(0.5, 1 + 0.05 * samples)
    earliest = max(3, 0.1 * samples)
    start = random.uniform(earliest, max(earliest, 0.8 * samples - lobe - jitter))
    arrivals, length = start + jitter * random.random(EVENTS), random.choice([0, 0, 0.3 * lobe])
    parts = [recorded(arrivals + delay) for delay in np.linspace(0, length, 1 + 7 * (length > 0))]
    waveforms = height * np.mean(parts, axis=0) + draw_noise(random, troubles, samples, lobe)
    if "tail" in troubles:
        earlier = recorded(-lobe * random.uniform(0.3, 1.5, EVENTS))
        size = height * random.uniform(0.3, 1.5, EVENTS) * (random.random(EVENTS) < 0.3)
        waveforms += size[:, None] * earlier

    noise_counts, sign = log_uniform(random, 0.7, 8), random.choice([-1, 1])
    waveforms = sign * noise_counts * waveforms + random.uniform(-500, 500)
    sample_ns, pe = random.choice([0.2, 0.5, 1, 2, 4, 16, 25]), random.choice([1, 10, 400])
    template = pulse[: len(pulse) // FINE * FINE].reshape(-1, FINE).mean(axis=1)
    readout = {"type": "template", "values": template[:100_000], "sample_ns": sample_ns}
    settings = {
        "sipm.type": "ideal",
        "input": {"sample_ns": sample_ns, "volts_per_count": 1e-3},
        "readout": readout | {"volts_per_unit": 1e-3 * noise_counts * height / pe},
    }
    description = f"{samples} samples, {kind}, lobe {lobe:.0f}, at {start:.0f}, height {height:.0f}"
    waveforms = np.rint(waveforms).astype(np.int32) if random.random() < 0.7 else waveforms
    return SetUp(waveforms, settings, pe, ", ".join([description, *troubles]))


def judge(setup):
    """Whether it is right, the share of events that are wrong and unflagged, and the figures."""
    counts = sipmreco.reconstruct(setup.waveforms, setup.settings)
    ratio, error = (counts[name].to_numpy() / setup.true_pe for name in ("n_pe", "n_photons_err"))
    flags, miss = counts.flags.to_numpy(), np.abs(ratio - 1)
    trusted = flags == 0
    wrong = np.mean(trusted & (miss > 0.1) & (miss > np.minimum(4 * error, 0.5)))
    median = np.median(ratio[trusted] if trusted.any() else ratio)
    is_right = abs(median - 1) <= 0.03 and wrong <= 0.02 and trusted.mean() >= 0.9
    figures = (
        f"median {median:.3f}, scatter {ratio.std():.3f}, error {np.median(error):.3f}, "
        f"{wrong:.1%} wrong, {1 - trusted.mean():.0%} flagged ({np.bitwise_or.reduce(flags)})"
    )
    return is_right, wrong, figures


def run(first_seed=0, count=500):
    """The share of set-ups that are right, and of events that are wrong and unflagged."""
    results = []
    for seed in range(first_seed, first_seed + count):
        is_right, wrong, figures = judge(setup := draw(seed))
        results.append((is_right, wrong))
        if not is_right:
            print(f"{seed}: {setup.description}: {figures}", flush=True)
    right, wrong = np.mean(results, axis=0)
    print(f"{right:.1%} of {count} set-ups right; {wrong:.3%} of events wrong and unflagged")
    return right, wrong


if __name__ == "__main__":
    right, wrong = run(*map(int, sys.argv[1:]))
    sys.exit(bool(right < 0.97 or wrong >= 0.002))
