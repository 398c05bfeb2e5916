"""From the inputs to a template for each channel, as settings."""

import dataclasses
import math
from collections.abc import Callable, Collection, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sipmreco._builtin.readouts import ResistiveReadout
from sipmreco._calibration.flash import Flash, find_flash
from sipmreco._calibration.loading import Piece, input_names, read_pieces
from sipmreco._calibration.result import (
    Calibration,
    Covariance,
    NotMeasurableError,
    Panel,
    Parameter,
    Series,
)
from sipmreco._calibration.templates.tail import PulseTemplate
from sipmreco._calibration.traces import FEWEST_SAMPLES, traces_of
from sipmreco._calibration.trials import channel_tables
from sipmreco._chain.batching import channel_numbers
from sipmreco._errors import InputError, SettingsError
from sipmreco._hooks.settings_base import Tables
from sipmreco._messages import Message, Setting
from sipmreco._physics.jit import Floats
from sipmreco._settings.loading import STAND_IN
from sipmreco._settings.merging import merge
from sipmreco._settings.sensors import complete_sensor, operated_sensor
from sipmreco.plugin import InputSettings, Sensor

_MOST_SAMPLES = 2**27
_MOST_SAMPLES_PER_CHANNEL = 2**24
_MOST_CHANNELS_DRAWN = 12
_RUN_KEYS = ("entry_start", "entry_stop", "skip_bad_inputs")
"""Of `[input]`: they choose among this run's entries, and would cut the next run short."""
_LOAD_KEYS = ResistiveReadout.model_fields.keys()
"""What the sensor sees of a readout. The template stands for all the rest."""


@dataclasses.dataclass(frozen=True)
class ChannelRun:
    """One channel's raw waveforms in the order of their entries, and what is known of it."""

    samples: Floats
    sample_ns: float
    volts_per_count: float = 1.0
    polarity: str = "auto"
    adc_range: tuple[float, float] | None = None
    sipm: Tables = dataclasses.field(default_factory=dict)
    readout: Tables = dataclasses.field(default_factory=dict)
    """As the user gave it, without what a simulated input carries."""

    @property
    def sensor(self) -> Sensor | None:
        """None where no sensor is named."""
        return operated_sensor(complete_sensor(self.sipm)) if self.sipm else None

    def flash(self, samples: Floats, panels: list[Panel]) -> tuple[Flash, str]:
        """Where the light of these samples is, and its polarity. Their mean is drawn."""
        times_ns = self.sample_ns * np.arange(samples.shape[1])
        mean = Series("", times_ns, samples.mean(axis=0), style="line")
        panels[:] = [Panel("time / ns", "mean of all waveforms / counts", [mean])]
        flash = find_flash(samples)
        polarity = "positive" if flash.sign > 0 else "negative"
        if self.polarity not in ("auto", polarity):
            reason = f"input.polarity is {self.polarity}, but the pulses are {polarity}; change it"
            raise NotMeasurableError("wrong_polarity", reason)
        return flash, polarity


class ChannelResult(NamedTuple):
    """What one channel's run gave."""

    polarity: str
    template: Floats
    """One p.e., in counts."""
    parameters: list[Parameter]
    record: Tables
    warnings: list[str]
    settings: Tables
    """Beside the polarity and the template."""
    covariance: Covariance | None = None


@dataclasses.dataclass
class _Channel:
    """The waveforms of one channel that share their time step and scale."""

    sample_ns: float = 1.0
    settings: InputSettings | None = None
    parts: list[NDArray[np.float32]] = dataclasses.field(default_factory=list)

    def run(self, sipm: Tables, readout: Tables) -> ChannelRun:
        """With the waveforms cut to a length that nine in ten reach."""
        if not (self.parts and self.settings):
            raise NotMeasurableError("few_events", "no waveform is usable")
        lengths = np.repeat([part.shape[1] for part in self.parts], list(map(len, self.parts)))
        length = int(np.quantile(lengths, 0.1, method="higher"))
        samples = np.concatenate([p[:, :length] for p in self.parts if p.shape[1] >= length])
        most = max(4000, _MOST_SAMPLES_PER_CHANNEL // length)
        kept = np.linspace(0, len(samples) - 1, min(most, len(samples))).round().astype(int)
        own = self.settings
        known = own.volts_per_count or 1.0, own.polarity, own.adc_range, sipm, readout
        return ChannelRun(samples[kept].astype(np.float64), self.sample_ns, *known)


def calibrate_channels(
    kind: str,
    paths: Sequence[str],
    tables: Tables,
    measure: Callable[[ChannelRun, list[Panel]], ChannelResult],
) -> Calibration:
    """Measure every channel. One that fails gets no template; if all fail, so does the whole."""
    channels, first = _read_channels(paths, tables)
    settings, covariance = merge(_carried_over(tables, first.tables), first.numbering), None
    record: Tables = {}
    parameters, warnings, failed = [], [], {}
    panels: dict[int | None, list[Panel]] = {}
    for number in sorted(channels, key=lambda number: number or 0):
        sipm, readout = (
            channel_tables(first.tables, number)["sipm"],
            channel_tables(tables, number)["readout"],
        )
        try:
            run = channels.pop(number).run(sipm, readout)
            found = measure(run, panels.setdefault(number, []))
        except NotMeasurableError as error:
            failed[number] = error
            warnings.append(
                _about(number, Message(error, "; it is marked dead, so `reco` flags its rows"))
            )
            settings = merge(settings, _for_channel(number, {"input": {"dead": True}}))
            record = merge(record, _for_channel(number, {"failure": str(error)}))
            continue
        parameters += [dataclasses.replace(p, channel=number) for p in found.parameters]
        warnings += [_about(number, warning) for warning in found.warnings]
        own = _settings(found, run, bool(channel_tables(settings, number)["sipm"]))
        if own.get("sipm") == STAND_IN:  # it takes the place of a sensor, and none of its values
            (settings if number is None else settings.get("channels", {}).get(str(number), {})).pop(
                "sipm", None
            )
        settings = merge(settings, _for_channel(number, own))
        record = merge(record, _for_channel(number, found.record))
        covariance = found.covariance if number is None else None
    if not parameters:
        failures = {error.name: _about(n, error) for n, error in reversed(failed.items())}
        return Calibration(kind=kind, failures=failures, panels=_drawn(panels, failed))
    return Calibration(
        kind=kind,
        parameters=parameters,
        covariance=covariance,
        warnings=warnings,
        settings=settings,
        record=record,
        panels=_drawn(panels, failed),
    )


def _about(number: int | None, message: str | Exception) -> str:
    return Message("" if number is None else f"channel {number}: ", message)


def _for_channel(number: int | None, tables: Tables) -> Tables:
    return tables if number is None else {"channels": {str(number): tables}}


def _drawn(panels: dict[int | None, list[Panel]], failed: Collection[int | None]) -> list[Panel]:
    """Of many channels, those that failed are the ones to look at."""
    drawn = sorted(panels, key=lambda number: number not in failed)[:_MOST_CHANNELS_DRAWN]
    return [
        dataclasses.replace(panel, title="" if number is None else f"channel {number}")
        for number, own in panels.items()
        for panel in own * (number in drawn)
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
                    Message(
                        "the scale is never guessed: give ",
                        Setting("input.volts_per_count", "VALUE"),
                    )
                )
            channel = channels.setdefault(
                traces.channel, _Channel(traces.sample_ns, traces.settings)
            )
            same_step = math.isclose(channel.sample_ns, traces.sample_ns, rel_tol=0.02)
            if not same_step or not channel.settings or channel.settings.volts_per_count != scale:
                raise InputError(
                    f"{input_names([piece.path])}: the time step or the scale changes within the "
                    "run; calibrate its parts apart"
                )
            channel.parts.append(traces.samples.astype(np.float32))
    if first is None or not channels:
        raise InputError(f"{input_names(paths)}: no waveform has {FEWEST_SAMPLES} usable samples")
    if None not in channels:
        channels = {number: _Channel() for number in numbers} | channels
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
        settings["sipm"] = dict(STAND_IN)
    for number, own in with_stored.get("channels", {}).items():
        channel = kept(given.get("channels", {}).get(number, {}), own)
        settings.setdefault("channels", {})[number] = channel
    return settings


def _settings(found: ChannelResult, run: ChannelRun, has_sensor: bool) -> Tables:
    height = found.template.max()
    settings: Tables = {
        "input": {"polarity": found.polarity},
        "readout": {
            "type": "template",
            "sample_ns": run.sample_ns,
            "peak_v": height * run.volts_per_count,
            "values": [float(f"{value:.5g}") for value in found.template / height],
        },
    }
    if found.settings.get("readout", {}).get("relative"):
        has_sensor = False
    return merge(settings | ({} if has_sensor else {"sipm": dict(STAND_IN)}), found.settings)


def size_parameters(
    run: ChannelRun, template: PulseTemplate, n_pe: float, relative_error: float
) -> list[Parameter]:
    """The area and the height of one p.e., from the pulse of `n_pe`, which may have an error."""
    v_ns = run.volts_per_count * run.sample_ns
    area, height = template.area, template.values.max()
    rows = [
        ("gain_counts", area, template.area_error, 1.0, "counts x samples"),
        ("gain_v_ns", area, template.area_error, v_ns, "V ns"),
        ("peak_v", height, template.height_error, run.volts_per_count, "V"),
    ]
    return [
        Parameter(
            name, value * k / n_pe, math.hypot(error, relative_error * value) * k / n_pe, unit
        )
        for name, value, error, k, unit in rows
    ]


def template_panel(template: PulseTemplate, sample_ns: float, label: str) -> Panel:
    """The template over the mean pulse that it was made from."""
    measured = template.measured
    values = np.append(0.0, template.values[: math.ceil(1.5 * len(measured))])
    series = [
        Series("mean pulse", sample_ns * (np.arange(len(measured)) - template.first), measured),
        Series("template", sample_ns * (np.arange(len(values)) - 1), values, style="line"),
    ]
    return Panel("time / ns", label, series)
