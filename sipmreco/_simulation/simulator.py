"""The simulation of a run, entry by entry."""

import functools
import logging
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sipmreco._errors import SettingsError
from sipmreco._hooks.detector import bound_model, cells_of, compression_of, response_of
from sipmreco._hooks.sensor import MEASURED
from sipmreco._hooks.settings_base import Tables
from sipmreco._physics.jit import Floats
from sipmreco._physics.sensor.response import duration_ns, outline, steady_volts
from sipmreco._physics.sensor.steady import steady_state
from sipmreco._settings.config import Config
from sipmreco._settings.loading import FORMAT_VERSION
from sipmreco._settings.merging import merge
from sipmreco._settings.validation import dump, validate
from sipmreco._simulation import digitizer
from sipmreco._simulation.light import given_times, parse_light
from sipmreco._simulation.settings import MAX_PHOTONS, SimulateSettings

DEFAULT_SENSOR = "S13360-6025PE"
_PIECE_SAMPLES = 2**21
_MOST_ENTRY_SAMPLES = 2**27
_WARM_UP = 16
"""A background starts so many decay times of the pulse, or recharge times, before the window."""


def with_default_sensor(tables: Tables) -> Tables:
    """The paper's sensor, unless the settings name or describe another."""
    is_described = "cells" in tables.get("sipm", {})
    return tables if is_described else merge({"sipm": {"type": DEFAULT_SENSOR}}, tables)


class Simulator:
    """Each waveform depends only on the settings, its entry and its channel."""

    def __init__(self, tables: Tables, progress: Callable[[int, int], None] | None = None) -> None:
        """`progress` hears the entries done and their total."""
        self._progress = progress or (lambda done, total: None)
        self.settings = settings = validate(
            SimulateSettings, tables.get("simulate", {}), "simulate"
        )
        self._times_ns = given_times(settings.light)
        self._light = parse_light(str(settings.light)) if self._times_ns is None else None
        self._config, self._given = self._configured(with_default_sensor(tables))
        config = self._config
        self._rows = {number: row for row, number in enumerate(config.channels)}
        if config.default is None and not set(range(settings.channels)) <= set(self._rows):
            raise config.unlisted_error
        if any(row.tables["sipm"].get("background_ghz") == MEASURED for row in config.rows):
            raise SettingsError("simulate needs sipm.background_ghz as a rate")
        self._sensors = [cells_of(row.detector) for row in config.rows]
        self._steady_pe_per_ns = [steady_state(cells).pe_per_ns for cells in self._sensors]
        self._models = [bound_model(row.detector) for row in config.rows]
        self._responses = [response_of(r.detector, r.input.sample_ns or 1.0) for r in config.rows]
        self._phases = functools.lru_cache(maxsize=2048)(digitizer.pulse_phases)
        self.samples = settings.samples or max(1024, round(1024 / (config.input.sample_ns or 1.0)))
        if self.samples * settings.channels > _MOST_ENTRY_SAMPLES:
            raise SettingsError(f"simulate: an entry may hold {_MOST_ENTRY_SAMPLES} samples in all")
        window_ns = self.samples * (config.input.sample_ns or 1.0)
        if settings.start_ns >= window_ns and max(settings.photons) and self._light:
            logging.getLogger("sipmreco").warning(
                "the light starts at simulate.start_ns = %g, after the window of %g ns has ended",
                settings.start_ns,
                window_ns,
            )

    def _configured(self, tables: Tables) -> tuple[Config, Tables]:
        """Fill in the digitizer's settings that the user left open."""
        bits = self.settings.bits
        self._swings_v = [digitizer.swing_v(row.detector) for row in Config(tables).rows]
        scale = max(digitizer.fitting_scale(swing, bits) for swing in self._swings_v)
        chosen: Tables = {"sample_ns": 1.0, "volts_per_count": scale}
        if bits:
            chosen["adc_range"] = [0, 2**bits - 1]
        tables = merge({"input": chosen}, tables)
        tables["input"] = {
            k: v for k, v in tables["input"].items() if k in (*chosen, "adc_range", "polarity")
        }
        tables["input"].setdefault("sample_ns", 1.0)
        config = Config(tables)
        limits = np.iinfo(digitizer.sample_type(bits)) if bits else None
        for row in config.rows:
            low, high = row.input.adc_range or (0, 0)
            if limits and (low < limits.min or high > limits.max):
                raise SettingsError(f"input.adc_range does not fit simulate.bits = {bits}")
        return config, tables

    @property
    def stored_tables(self) -> Tables:
        """The settings that let `reco` read these waveforms with no others.

        A type's own values stay out, so that they still follow an overvoltage that `reco` is given.
        """
        whole = self._config.tables
        given = self._given
        channels = {
            number: {
                name: table for name, table in of_channel.items() if name in ("input", "readout")
            }
            | {name: table for name, table in given["channels"][number].items() if name == "sipm"}
            for number, of_channel in whole.get("channels", {}).items()
        }
        polarity = "negative" if self._config.input.polarity == "negative" else "positive"
        tables = {
            "format_version": FORMAT_VERSION,
            "input": given["input"] | {"polarity": polarity},
            "sipm": given["sipm"],
            "readout": whole.get("readout", {}),
            "simulate": dump(self.settings),
        }
        return tables | ({"channels": channels} if channels else {})

    def pieces(self) -> Iterator[dict[str, NDArray[Any]]]:
        """The branches of all entries, a bounded number at a time; at least one piece."""
        settings = self.settings
        step = max(1, _PIECE_SAMPLES // (self.samples * settings.channels))
        for first in range(0, max(1, settings.events), step):
            shape = (min(step, settings.events - first), settings.channels)
            waveform = np.zeros((*shape, self.samples), digitizer.sample_type(settings.bits))
            photons, charge_pe = np.zeros((2, *shape))
            for entry, channel in np.ndindex(shape):
                at = entry, channel
                waveform[at], photons[at], charge_pe[at] = self._waveform(first + entry, channel)
                self._progress(first + entry + (channel + 1 == settings.channels), settings.events)
            piece = {"waveform": waveform, "n_photons_true": photons, "n_pe_true": charge_pe}
            yield {name: a[:, 0] if settings.channels == 1 else a for name, a in piece.items()}

    def _light_ns(self, entry: int, random: np.random.Generator) -> Floats:
        settings = self.settings
        start_ns = random.normal(settings.start_ns, settings.jitter_ns)
        if self._light is None:
            return np.asarray(np.asarray(self._times_ns) + start_ns)
        low, high = settings.range_of(entry)
        mean = low if low == high else low * (high / low) ** random.random()
        times_ns = self._light(random, random.poisson(mean) if settings.poisson else round(mean))
        times_ns += start_ns
        return times_ns

    def _waveform(self, entry: int, channel: int) -> tuple[Floats, int, float]:
        """The samples, the number of photons, and the p.e. that were released in the window."""
        row = self._rows.get(channel, len(self._config.rows) - 1)
        sample_ns = self._config.rows[row].input.sample_ns or 1.0
        shape, scale = self._responses[row]
        steady_pe_per_ns = self._steady_pe_per_ns[row]
        random = np.random.default_rng([self.settings.seed, entry, channel])
        light_ns = self._light_ns(entry, random)

        # Light and dark counts from before the window leave their tails in it.
        memory_ns = min(duration_ns(shape), 20 * self.samples * sample_ns)
        tau_q_ns = self._sensors[row].circuit.tau_q_ns
        tail_ns = max(outline(shape, sample_ns).tail * sample_ns, tau_q_ns)
        warm_up_ns = min(_WARM_UP * tail_ns, max(memory_ns, _WARM_UP * tau_q_ns))
        dark_ns = self._dark_ns(row, memory_ns, warm_up_ns, random)
        first_ns = min(light_ns.min(initial=0.0), dark_ns.min(initial=0.0))
        lead_ns = max(min(memory_ns, -first_ns), warm_up_ns if steady_pe_per_ns > 0 else 0.0)
        before = math.ceil(lead_ns / sample_ns)

        phases = self._phases(shape, sample_ns, 21 * self.samples + 1)
        bin_ns = sample_ns / len(phases)
        n_bins = (before + self.samples) * len(phases)
        window_start_ns = (before + 1) * sample_ns
        light_ns += window_start_ns
        dark_ns += window_start_ns
        charge_pe = self._models[row].simulated_pe(light_ns, dark_ns, bin_ns, n_bins, random)
        # The background's mean has been there for ever, so only what differs from it makes pulses.
        first_steady_bin = max(0, round((window_start_ns - warm_up_ns) / bin_ns))
        charge_pe[first_steady_bin:] -= steady_pe_per_ns * bin_ns
        volts = scale * digitizer.pulses(charge_pe, phases, before, self.samples)
        volts += scale * steady_volts(shape) * steady_pe_per_ns
        in_window_pe = float(charge_pe[before * len(phases) :].sum())
        return self._recorded(row, volts, random), len(light_ns), in_window_pe

    def _dark_ns(
        self, row: int, memory_ns: float, warm_up_ns: float, random: np.random.Generator
    ) -> Floats:
        """The times of dark counts from `-memory_ns` on, and of steady light from `-warm_up_ns`."""
        channel = self._config.rows[row]
        end_ns = (self.samples - 1) * (channel.input.sample_ns or 1.0)
        times_ns = np.zeros(0)
        for key, per_ns, lead_ns in (
            ("dark_rate_khz", channel.detector.sensor.dark_rate_khz * 1e-6, memory_ns),
            ("background_ghz", channel.detector.sensor.background_ghz, warm_up_ns),
        ):
            expected = per_ns * (lead_ns + end_ns)
            if expected > MAX_PHOTONS:
                raise SettingsError(f"sipm.{key} gives more than {MAX_PHOTONS:g} counts")
            if per_ns:
                drawn_ns = random.uniform(-lead_ns, end_ns, random.poisson(expected))
                times_ns = np.append(times_ns, drawn_ns)
        return times_ns

    def _recorded(self, row: int, volts: Floats, random: np.random.Generator) -> Floats:
        """The digitizer's samples for these volts: compressed, with baseline and noise, rounded."""
        settings = self.settings
        channel = self._config.rows[row]
        if compression := compression_of(channel.detector):
            volts = compression.applied(volts)
        sign = -1 if channel.input.polarity == "negative" else 1
        counts = volts * (sign / (channel.input.volts_per_count or 1.0))
        baseline = settings.baseline_counts
        if baseline is None:
            baseline = digitizer.fitting_baseline(self._swings_v[row], channel.input, settings.bits)
        counts += random.normal(baseline, settings.noise_counts, self.samples)
        return digitizer.digitized(counts, settings, channel.input.adc_range)
