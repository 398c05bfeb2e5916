"""Short waveforms that our simulator did not make, with faults of every size."""

import numpy as np
import scipy.signal


class HostileRun:
    """A random channel. Each fault ranges from harmless to gross, so many lie near a threshold."""

    def __init__(self, seed):
        self.random = random = np.random.default_rng(seed)
        self.times = np.arange(random.choice([10, 16, 24, 48, 63, 64, 128]))
        self.rise = random.choice([0.1, 0.5, 1.5])
        self.tail = random.choice([0.6, 2, 6, 25])
        self.undershoot = random.choice([0, 0, 0.1])
        self.noise = random.choice([0.35, 0.8, 2, 10])
        self.correlation = random.choice([0, 0, 0.5, 0.9, -0.3])
        self.drift = random.choice([0, 0.3, 3])
        self.polarity = random.choice([1, -1])
        self.level = random.choice([200, 3000])
        self.dtype = np.dtype(random.choice(["i2", "u2", "i4", "f4", "f8"]))
        self.arrival = random.uniform(0.1, 0.5) * len(self.times)
        template = self.pulse(np.arange(0, min(40 * self.tail, 600), 0.25))
        self.height = template.max()
        self.settings = {
            "input.sample_ns": 1,
            "input.volts_per_count": 1e-3,
            "input.polarity": "positive" if self.polarity > 0 else "negative",
            "sipm.type": "S13360-6025PE",
            "readout": {
                "type": "template",
                "values": template.tolist(),
                "sample_ns": 0.25,
                "peak_v": float(1e-3 * self.noise * random.choice([0.1, 1, 8])),
            },
        }

    def pulse(self, since):
        since = np.maximum(since, 0)
        fall = np.exp(-since / self.tail) - self.undershoot * np.exp(-since / self.tail / 4)
        return (1 - np.exp(-since / self.rise)) * fall

    def waveforms(self, count, faults=1.0):
        """So many waveforms. `faults` scales how often each kind of fault occurs."""
        random = self.random
        times = self.times
        each = (count, 1)

        def now_and_then(share):
            return random.random(each) < share * faults

        white = random.normal(0, np.sqrt(1 - self.correlation**2), (count, len(times) + 20))
        noise = scipy.signal.lfilter([1], [1, -self.correlation], white)[:, 20:]
        noise *= np.where(now_and_then(0.1), random.uniform(0.3, 2.5, each), 1)
        noise += self.drift * random.normal(size=each)
        is_spike = times == random.integers(0, len(times), each)
        noise += now_and_then(0.08) * random.normal(0, 12, each) * is_spike
        noise += now_and_then(0.08) * random.normal(0, 5, each)
        pickup = random.normal(0, 3, each) * np.sin(times * random.uniform(0, 3, each))
        noise += now_and_then(0.05) * pickup

        height = 1500 ** random.random(each) * (random.random(each) < 0.7)
        at_random = random.uniform(-5, len(times) + 1, each)
        arrival = np.where(now_and_then(0.2), at_random, random.normal(self.arrival, 1, each))
        echo = random.normal(0, 0.15, each) * self.pulse(times - arrival - 6 * random.random(each))
        flash = height * (self.pulse(times - arrival) + now_and_then(0.15) * echo) / self.height
        rail = height * random.uniform(0.3, 1, each)
        flash = np.where(now_and_then(0.08), np.minimum(flash, rail), flash)

        signal = flash + noise
        signal = np.where(now_and_then(0.05), np.minimum(signal, rail + 3), signal)
        signal = np.where(now_and_then(0.03), np.maximum(signal, 0), signal)
        is_padded = now_and_then(0.03) & (times > len(times) - random.integers(6, 20, each))
        signal = np.where(is_padded, random.integers(-6, 6, each), signal)
        samples = self.level + self.polarity * self.noise * signal
        if self.dtype.kind != "f":
            return np.rint(samples).astype(np.int64).astype(self.dtype)
        is_lost = now_and_then(0.02) & (times == random.integers(0, len(times), each))
        return np.where(is_lost, random.choice([np.nan, np.inf], each), samples).astype(self.dtype)
