"""Compiling all kernels of a reconstruction once, for machines that then need not."""

import logging
from dataclasses import replace
from pathlib import Path

import numpy as np

from sipmreco._errors import SettingsError
from sipmreco._io.arrays import ArraySource, InMemory
from sipmreco._io.output import whole_file
from sipmreco._io.root.nested import gather
from sipmreco._physics import kernel_cache
from sipmreco._physics.digitizer.mending import COMPILED_TYPES
from sipmreco._production.bare_charges import ChargeCounter
from sipmreco._production.in_memory import reconstruct_array
from sipmreco._settings.loading import load_tables

_SAMPLES = 256
_EVERY_FEATURE = {
    "input": {"sample_ns": 1.0, "volts_per_count": 1e-4, "adc_range": [-100, 900]},
    "sipm": {"type": "S13360-6025PE"},
    "readout": {"compression_v": 10.0},
    "gates": {"all": [0, _SAMPLES]},
    "light": {"shape": "box:1"},
    "output": {"pulses": True},
}
_SHORT = {"input": {"sample_ns": 4.0, "volts_per_count": 1e-4}, "sipm.type": "S13360-6025PE"}
_CHARGES = {"sipm.type": "S13360-6025PE", "light.shape": "box:1"}


def write_kernels(output: Path | None = None, *, preset: str = "default") -> Path:
    """Write the archive; by default into this installation, where every run looks for it."""
    if kernel_cache.cache_folder() is None:
        raise SettingsError("compiling needs a folder that can be written; set NUMBA_CACHE_DIR")
    output = output or kernel_cache.INSTALLED_ARCHIVE
    with whole_file(output, overwrite=True) as partial:
        _call_every_kernel(preset)
        kernel_cache.write_archive(partial)
    return output


def _call_every_kernel(preset: str) -> None:
    """Reconstruct made-up waveforms, so that every kernel is compiled.

    numba compiles only what is called, so the waveforms have each fault that is mended.
    """
    since_flash_ns = np.arange(_SAMPLES) - 100.0
    pulse = np.exp(-np.abs(since_flash_ns) / 30) * (since_flash_ns >= 0)
    samples = np.outer([300, 600, 1200, 300], pulse)
    samples += np.random.default_rng(0).normal(0, 2, samples.shape)
    samples = np.minimum(samples, 900)  # the top of `adc_range`
    samples[-1, 10] = np.nan
    source = ArraySource(samples)
    log = logging.getLogger("sipmreco")

    def quiet(record: logging.LogRecord) -> bool:
        return record.levelno < logging.WARNING

    log.addFilter(quiet)
    try:
        tables = load_tables([_EVERY_FEATURE, {"reco.preset": preset}])
        _, _, chain = reconstruct_array(InMemory(samples), tables)
        _read_every_type()
    finally:
        log.removeFilter(quiet)
    uneven_ns = np.tile(since_flash_ns + 0.3 * np.sin(since_flash_ns), len(samples))
    unevenly_sampled = replace(source.read(0, len(samples)), times_ns=uneven_ns)
    chain.process(unevenly_sampled, 0)
    ChargeCounter(load_tables([_CHARGES]))(np.ones(1), np.zeros(1, np.int64), {})
    gather(samples.ravel(), np.array([5, 0]), np.array([3, 2]))


def _read_every_type() -> None:
    """Reconstruct short dark waveforms in each type of samples that has kernels of its own."""
    noise = np.random.default_rng(0).normal(100, 2, (32, 24))
    noise[0, 10:] += 3900  # this looks like a wrap
    tables = load_tables([_SHORT])
    for dtype in COMPILED_TYPES:
        reconstruct_array(InMemory(noise.astype(dtype)), tables)
