"""The unfolding and the simulator beside other people's; `speed.py` prints the ratios."""

import contextlib

import numpy as np
import scipy.linalg
import scipy.optimize
from timing import least_seconds

import sipmreco
from sipmreco._chain.batching import Batcher
from sipmreco._chain.links import make_links
from sipmreco._hooks.detector import response_of
from sipmreco._io.arrays import ArraySource
from sipmreco._physics.sensor.response import sampled
from sipmreco._settings.config import Config


def _unfolding(samples, sample_ns):
    """Our seconds for one waveform, and its trace and response matrix for the others."""
    events = sipmreco.simulate(
        {"input.sample_ns": sample_ns}, photons=1e4, events=500, samples=samples
    )
    config = Config(sipmreco.reconstruct(events).attrs["settings"])
    _, batch = next(Batcher(config).batches(ArraySource(events.waveform).read(0, 500), 0))
    pedestal, unfold = make_links(config, ["pedestal", "unfold"], ["n_pe"])
    batch = pedestal(batch)
    shape, scale = response_of(config.default.detector)
    pulse = scale * sampled(shape, sample_ns, samples)
    matrix = scipy.linalg.toeplitz(pulse, np.zeros(samples)) / pulse.sum()
    seconds = least_seconds(lambda: unfold(batch))[0] / len(batch)
    return seconds, batch["signal_v"][0] / pulse.sum(), matrix


def nnls_ratio():
    ours, trace, matrix = _unfolding(1024, 1.0)
    return least_seconds(lambda: scipy.optimize.nnls(matrix, trace), repeats=3)[0] / ours


def pyunfold_ratio():
    """Against one iteration of PyUnfold; it needs many more to converge."""
    import pyunfold

    ours, trace, matrix = _unfolding(100, 8.0)
    counts, seen = np.maximum(trace, 1e-3), matrix.sum(axis=0)

    def unfold():
        pyunfold.iterative_unfold(
            counts, np.sqrt(counts), matrix, 0.01 * matrix, seen, 0.01 * seen, max_iter=1
        )

    return least_seconds(unfold, repeats=2)[0] / ours


def simsipm_ratio():
    """Both turn a million photons in 100 ns into a waveform."""
    try:
        import SiPM as sipm
    except ImportError:
        import sipm

    properties = sipm.SiPMProperties()
    properties.setSize(6)
    properties.setPitch(25)
    properties.setSignalLength(1024)
    properties.setRecoveryTime(16.65)
    properties.setXt(0.01)
    properties.setDcrOff()
    properties.setApOff()
    sensor = sipm.SiPMSensor(properties)
    times_ns = (100 + 100 * np.random.default_rng(1).random(10**6)).tolist()

    def theirs():
        sensor.resetState()
        sensor.addPhotons(times_ns)
        sensor.runEvent()

    other, four = least_seconds(theirs, lambda: sipmreco.simulate(photons=1e6, events=4), repeats=3)
    return other / (four / 4)


def gated_sum(waveforms):
    """The usual charge: a window's sum, above the mean of the samples before it."""
    return waveforms[:, 90:600].sum(axis=1) - 510 * waveforms[:, :90].mean(axis=1)


def pole_zero(waveforms):
    """phepex's filter, which takes one exponential tail off each pulse."""
    import phepex

    baselines = waveforms[:, :90].mean(axis=1)
    return phepex.deconvolve(waveforms[None], baselines[None], 1, np.exp(-1 / 77))


def ratio_or_none(measure):
    """None where the peer is not installed."""
    with contextlib.suppress(ImportError):
        return measure()
    return None
