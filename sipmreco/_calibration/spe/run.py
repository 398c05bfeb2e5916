"""`calibrate spe`: from the inputs to a template for each channel, as settings."""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from sipmreco._builtin.readouts import ResistiveReadout
from sipmreco._calibration.loading import Piece, input_names, read_pieces
from sipmreco._calibration.result import (
    Calibration,
    Covariance,
    NotMeasurableError,
    Panel,
    Parameter,
)
from sipmreco._calibration.spe.channel import Attempt, Measured, measure_channel
from sipmreco._calibration.traces import FEWEST_SAMPLES, traces_of
from sipmreco._calibration.trials import channel_tables
from sipmreco._chain.batching import channel_numbers
from sipmreco._errors import InputError, SettingsError
from sipmreco._hooks.settings import Tables
from sipmreco._settings.merging import merge
from sipmreco._settings.sensors import complete_sensor

_MOST_SAMPLES = 2**27
_MOST_SAMPLES_PER_CHANNEL = 2**24
_MOST_CHANNELS_DRAWN = 12
_ROUGHEST_CROSSTALK = 0.02
_RUN_KEYS = ("entry_start", "entry_stop", "skip_bad_inputs")
"""Of `[input]`: they choose among this run's entries, and would cut the next run short."""
_LOAD_KEYS = ResistiveReadout.model_fields.keys()
"""What the sensor sees of a readout. The template stands for all the rest."""


@dataclasses.dataclass
class _Channel:
    """The waveforms of one channel that share their time step and scale."""

    sample_ns: float
    volts_per_count: float
    polarity: str
    parts: list[NDArray[np.float32]] = dataclasses.field(default_factory=list)

    def measure(self) -> Attempt:
        """With the waveforms cut to a length that nine in ten reach."""
        if not self.parts:
            return Attempt(failure=NotMeasurableError("few_events", "no waveform is usable"))
        lengths = np.repeat([part.shape[1] for part in self.parts], list(map(len, self.parts)))
        length = int(np.quantile(lengths, 0.1, method="higher"))
        samples = np.concatenate([p[:, :length] for p in self.parts if p.shape[1] >= length])
        most = max(4000, _MOST_SAMPLES_PER_CHANNEL // length)
        kept = np.linspace(0, len(samples) - 1, min(most, len(samples))).round().astype(int)
        return measure_channel(samples[kept].astype(np.float64), self.sample_ns, self.polarity)


def calibrate_spe(paths: Sequence[str], tables: Tables) -> Calibration:
    """Measure every channel. One that fails gets no template; if all fail, so does the whole."""
    channels, first = _read_channels(paths, tables)
    attempts = {
        number: channels[number].measure() for number in sorted(channels, key=lambda n: n or 0)
    }
    measured = {n: attempt.measured for n, attempt in attempts.items() if attempt.measured}
    failed = {n: attempt.failure for n, attempt in attempts.items() if attempt.failure}
    if not measured:
        failures = {error.name: _about(n, error) for n, error in reversed(failed.items())}
        return Calibration(kind="spe", failures=failures, panels=_panels(attempts))

    settings, covariance = _carried_over(tables, first.tables), None
    record: Tables = {}
    parameters, warnings = [], []
    for number, one in measured.items():
        parameters += _parameters(one, channels[number], number)
        warnings += [_about(number, warning) for warning in one.warnings]
        found = _settings(one, channels[number], channel_tables(settings, number)["sipm"])
        settings = merge(settings, _for_channel(number, found))
        record = merge(record, _for_channel(number, one.record))
        if number is None and one.spectrum.poissonian:
            covariance = Covariance(("mean_photons", "crosstalk"), one.spectrum.covariance)
    for number, error in failed.items():
        warnings.append(_about(number, f"{error}; it is marked dead, and `reco` flags its rows"))
        settings = merge(settings, _for_channel(number, {"input": {"dead": True}}))
        record = merge(record, _for_channel(number, {"failure": str(error)}))
    return Calibration(
        kind="spe",
        parameters=parameters,
        covariance=covariance,
        warnings=warnings,
        settings=settings,
        record=record,
        panels=_panels(attempts),
    )


def _about(number: int | None, message: object) -> str:
    return str(message) if number is None else f"channel {number}: {message}"


def _for_channel(number: int | None, tables: Tables) -> Tables:
    return tables if number is None else {"channels": {str(number): tables}}


def _panels(attempts: dict[int | None, Attempt]) -> list[Panel]:
    """Of many channels, those that failed are the ones to look at."""
    drawn = sorted(attempts, key=lambda n: attempts[n].failure is None)[:_MOST_CHANNELS_DRAWN]
    return [
        dataclasses.replace(panel, title="" if number is None else f"channel {number}")
        for number, attempt in attempts.items()
        for panel in attempt.panels * (number in drawn)
    ]


def _read_channels(
    paths: Sequence[str], tables: Tables
) -> tuple[dict[int | None, _Channel], Piece]:
    channels: dict[int | None, _Channel] = {}
    first, numbers = None, set()
    for piece in read_pieces(paths, tables, max_samples=_MOST_SAMPLES):
        if first is None:
            first = piece
            if piece.tables.get("sipm") and not piece.tables.get("channels"):
                complete_sensor(piece.tables["sipm"])  # `reco` would refuse the output
        numbers.update(np.unique(channel_numbers(piece.waveforms)).tolist())
        for traces in traces_of(piece):
            scale = traces.settings.volts_per_count
            if scale is None:
                raise SettingsError(
                    "the scale is never guessed: give --set input.volts_per_count=VALUE"
                )
            fresh = _Channel(traces.sample_ns, scale, traces.settings.polarity)
            channel = channels.setdefault(traces.channel, fresh)
            same_step = math.isclose(channel.sample_ns, traces.sample_ns, rel_tol=0.02)
            if not same_step or channel.volts_per_count != scale:
                raise InputError(
                    f"{input_names([piece.path])}: the time step or the scale changes within the "
                    "run; calibrate its parts apart"
                )
            channel.parts.append(traces.samples.astype(np.float32))
    if first is None or not channels:
        raise InputError(f"{input_names(paths)}: no waveform has {FEWEST_SAMPLES} usable samples")
    if None not in channels:
        channels = {number: _Channel(1.0, 1.0, "auto") for number in numbers} | channels
    elif len(channels) > 1:
        raise InputError(f"{input_names(paths)}: some inputs have channels and some have none")
    return channels, first


def _carried_over(given: Tables, with_stored: Tables) -> Tables:
    """What `reco` needs beside the templates. The shared readout has no pulse to lend."""

    def kept(given: Tables, tables: Tables) -> Tables:
        readout = tables.get("readout", {})
        parts = {
            "input": {k: v for k, v in given.get("input", {}).items() if k not in _RUN_KEYS},
            "sipm": tables.get("sipm"),
            "readout": {k: v for k, v in readout.items() if k in _LOAD_KEYS},
        }
        return {name: table for name, table in parts.items() if table}

    settings = kept(given, with_stored)
    settings["readout"] = {"type": "template", **settings.get("readout", {})}
    if not any("sipm" in own for own in (settings, *with_stored.get("channels", {}).values())):
        settings["sipm"] = {"type": "ideal"}
    for number, own in with_stored.get("channels", {}).items():
        channel = kept(given.get("channels", {}).get(number, {}), own)
        settings.setdefault("channels", {})[number] = channel
    return settings


def _settings(measured: Measured, channel: _Channel, sipm: Tables) -> Tables:
    values, spectrum = measured.template.values, measured.spectrum
    settings: Tables = {
        "input": {"polarity": measured.polarity},
        "readout": {
            "type": "template",
            "sample_ns": channel.sample_ns,
            "peak_v": values.max() * channel.volts_per_count,
            "values": [float(f"{value:.5g}") for value in values / values.max()],
        },
    }
    if not sipm:
        return settings | {"sipm": {"type": "ideal"}}
    # The gain in electrons stays the sensor's own: the amplifier's share of the pulse is unknown.
    error = math.sqrt(spectrum.covariance[1, 1])
    is_ideal = str(sipm.get("type", "")).strip().lower() == "ideal"
    fitted_elsewhere = "crosstalk" in sipm.get("covariance", {}).get("names", ())
    if spectrum.poissonian and error < _ROUGHEST_CROSSTALK and not (is_ideal or fitted_elsewhere):
        settings["sipm"] = {"crosstalk": spectrum.values[1], "errors": {"crosstalk": error}}
    return settings


def _parameters(measured: Measured, channel: _Channel, number: int | None) -> list[Parameter]:
    template, spectrum, volts = measured.template, measured.spectrum, channel.volts_per_count
    v_ns = volts * channel.sample_ns
    rows = [
        ("gain_counts", template.area, template.area_error, "counts x samples"),
        ("gain_v_ns", template.area * v_ns, template.area_error * v_ns, "V ns"),
        ("peak_v", template.values.max() * volts, template.height_error * volts, "V"),
    ]
    if spectrum.poissonian:
        (light, crosstalk), errors = spectrum.values, np.sqrt(spectrum.covariance.diagonal())
        rows += [("mean_photons", light, errors[0], ""), ("crosstalk", crosstalk, errors[1], "")]
    return [Parameter(*row, channel=number) for row in rows]
