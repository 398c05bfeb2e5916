"""The simulation of a run, entry by entry."""

import functools
import logging
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sipmreco._errors import SettingsError
from sipmreco._hooks.sensor import MEASURED
from sipmreco._hooks.settings_base import Tables
from sipmreco._io.root.stored import with_exact_sensors
from sipmreco._physics.jit import Floats
from sipmreco._settings.config import Config
from sipmreco._settings.loading import FORMAT_VERSION
from sipmreco._settings.merging import merge
from sipmreco._settings.validation import dump, validate
from sipmreco._simulation import digitizer
from sipmreco._simulation.channel import ChannelSimulator
from sipmreco._simulation.light import given_times, parse_light
from sipmreco._simulation.settings import SimulateSettings

DEFAULT_SENSOR = "S13360-6025PE"
_PIECE_SAMPLES = 2**21
_MOST_ENTRY_SAMPLES = 2**27
_DIGITIZER_KEYS = ("sample_ns", "volts_per_count", "adc_range", "polarity")
"""The keys of `[input]` that describe a simulated file. The others are about reading one."""


def with_default_sensor(tables: Tables) -> Tables:
    """The paper's sensor, unless the settings name or describe another."""
    is_described = "cells" in tables.get("sipm", {})
    return tables if is_described else merge({"sipm": {"type": DEFAULT_SENSOR}}, tables)


class Simulator:
    """Each waveform depends only on the settings, its entry and its channel."""

    def __init__(self, tables: Tables, progress: Callable[[int, int], None] | None = None) -> None:
        """`progress` hears the entries done and their total."""
        self._progress = progress or (lambda done, total: None)
        self.settings = validate(SimulateSettings, tables.get("simulate", {}), "simulate")
        self._given_times_ns = given_times(self.settings.light)
        if self._given_times_ns is None:
            self._draw_light = parse_light(str(self.settings.light))

        tables = with_default_sensor(tables)
        swings = [digitizer.swing_of(row.detector) for row in Config(tables).rows]
        self._tables = _with_digitizer(tables, swings, self.settings.bits)
        self._config = Config(self._tables)
        _check_channels(self._config, self.settings)
        sample_ns = self._config.input.sample_ns or 1.0
        self._n_samples = self.settings.samples or max(1024, round(1024 / sample_ns))
        self._check_window(sample_ns)

        pulse_phases = functools.lru_cache(maxsize=2048)(digitizer.pulse_phases)
        simulators = [
            ChannelSimulator(row, self.settings, self._n_samples, swing, pulse_phases)
            for row, swing in zip(self._config.rows, swings, strict=True)
        ]
        # The last row is that of the channels which the settings do not list.
        self._listed_channels = dict(zip(self._config.channels, simulators, strict=False))
        self._other_channels = simulators[-1]

    @property
    def stored_tables(self) -> Tables:
        """The settings that let `reco` read these waveforms with no others.

        A type's values stay out, so that they still follow an overvoltage that `reco` is given.
        """
        resolved = self._config.tables
        polarity = "negative" if self._config.input.polarity == "negative" else "positive"
        stored: Tables = {
            "format_version": FORMAT_VERSION,
            "input": self._tables["input"] | {"polarity": polarity},
            "sipm": self._tables["sipm"],
            "readout": resolved.get("readout", {}),
            "simulate": dump(self.settings),
        }
        for number, of_channel in resolved.get("channels", {}).items():
            electronics = _only(of_channel, ("input", "readout"))
            sensor = _only(self._tables["channels"][number], ("sipm",))
            stored.setdefault("channels", {})[number] = electronics | sensor
        return with_exact_sensors(stored)

    def pieces(self) -> Iterator[dict[str, NDArray[Any]]]:
        """The branches of all entries, a bounded number at a time; at least one piece."""
        n_entries = self.settings.events
        entries_per_piece = max(1, _PIECE_SAMPLES // (self._n_samples * self.settings.channels))
        for start in range(0, max(1, n_entries), entries_per_piece):
            stop = min(start + entries_per_piece, n_entries)
            yield self._piece(range(start, stop))

    def _piece(self, entries: range) -> dict[str, NDArray[Any]]:
        """The branches as [entry][channel], or as [entry] for a single channel."""
        settings = self.settings
        shape = (len(entries), settings.channels)
        waveforms = np.zeros((*shape, self._n_samples), digitizer.sample_type(settings.bits))
        photons = np.zeros(shape)
        charge_pe = np.zeros(shape)
        for index, entry in enumerate(entries):
            for channel in range(settings.channels):
                self._progress(entry, settings.events)
                random = np.random.default_rng([settings.seed, entry, channel])
                light_ns = self._light_ns(entry, random)
                simulator = self._listed_channels.get(channel, self._other_channels)
                samples, released_pe = simulator.waveform(light_ns, random)
                waveforms[index, channel] = samples
                photons[index, channel] = len(light_ns)
                charge_pe[index, channel] = released_pe
            self._progress(entry + 1, settings.events)
        branches = {"waveform": waveforms, "n_photons_true": photons, "n_pe_true": charge_pe}
        if settings.channels == 1:
            return {name: values[:, 0] for name, values in branches.items()}
        return branches

    def _light_ns(self, entry: int, random: np.random.Generator) -> Floats:
        """The times of one waveform's photons, after its first sample."""
        settings = self.settings
        start_ns = random.normal(settings.start_ns, settings.jitter_ns)
        if self._given_times_ns is not None:
            return np.asarray(self._given_times_ns + start_ns)
        least, most = settings.range_of(entry)
        mean = least if least == most else least * (most / least) ** random.random()
        n_photons = random.poisson(mean) if settings.poisson else round(mean)
        times_ns = self._draw_light(random, n_photons)
        times_ns += start_ns
        return times_ns

    def _check_window(self, sample_ns: float) -> None:
        """Refuse an entry that is too large, and warn of light that misses the window."""
        settings = self.settings
        if self._n_samples * settings.channels > _MOST_ENTRY_SAMPLES:
            raise SettingsError(f"simulate: an entry may hold {_MOST_ENTRY_SAMPLES} samples in all")
        window_ns = self._n_samples * sample_ns
        draws_light = self._given_times_ns is None and max(settings.photons) > 0
        if draws_light and settings.start_ns >= window_ns:
            logging.getLogger("sipmreco").warning(
                "the light starts at simulate.start_ns = %g, after the window of %g ns has ended",
                settings.start_ns,
                window_ns,
            )


def _with_digitizer(tables: Tables, swings: Sequence[digitizer.Swing], bits: int) -> Tables:
    """Fill in the digitizer's settings that the user left open, so that all channels fit."""
    volts_per_count = max(digitizer.fitting_volts_per_count(swing, bits) for swing in swings)
    defaults: Tables = {"sample_ns": 1.0, "volts_per_count": volts_per_count}
    if bits:
        defaults["adc_range"] = [0, 2**bits - 1]
    tables = merge({"input": defaults}, tables)
    tables["input"] = _only(tables["input"], _DIGITIZER_KEYS)
    tables["input"].setdefault("sample_ns", 1.0)
    return tables


def _check_channels(config: Config, settings: SimulateSettings) -> None:
    """Refuse channels that cannot be simulated."""
    if settings.bits:
        limits = np.iinfo(digitizer.sample_type(settings.bits))
        for row in config.rows:
            low, high = row.input.adc_range or (0, 0)
            if low < limits.min or high > limits.max:
                raise SettingsError(f"input.adc_range does not fit simulate.bits = {settings.bits}")
    are_all_listed = set(range(settings.channels)) <= set(config.channels)
    if config.default is None and not are_all_listed:
        raise config.unlisted_error
    if any(row.tables["sipm"].get("background_ghz") == MEASURED for row in config.rows):
        raise SettingsError("simulate needs sipm.background_ghz as a rate")


def _only(table: Tables, keys: Sequence[str]) -> Tables:
    return {key: value for key, value in table.items() if key in keys}
