"""One waveform, with what the reconstruction made of it at each step."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.signal import convolve

from sipmreco._chain.batching import Batcher, channel_numbers
from sipmreco._chain.conditioned import make_chain
from sipmreco._chain.links import make_links
from sipmreco._errors import SettingsError
from sipmreco._flags import Flag
from sipmreco._hooks.detector import compression_of, response_of
from sipmreco._hooks.settings_base import Tables
from sipmreco._inspection.results import Results, is_output, settings_of
from sipmreco._io.urls import public_name
from sipmreco._messages import Argument, Message
from sipmreco._physics.jit import Floats
from sipmreco._physics.sensor.response import sampled
from sipmreco._settings.conditions.conditioned_config import make_config
from sipmreco._settings.config import Config, check_tables
from sipmreco._settings.sources import open_source
from sipmreco._survey.learning import learn_from_files
from sipmreco.plugin import Batch, Waveforms

_FIELDS = ("signal_v", "charge_pe", "profile", "n_pe", "n_photons", "n_photons_err")
_PULSE_FIELDS = ("pulse_time_ns", "pulse_n_photons", "pulse_flags")


class Part(NamedTuple):
    """A gate, or a pulse, which has no name and starts and stops at its onset."""

    name: str
    start_ns: float
    stop_ns: float
    n_photons: float
    flags: Flag


@dataclass(frozen=True, kw_only=True)
class Event:
    """The arrays have one value for each sample, and none for an empty waveform."""

    label: str
    sample_ns: float
    signal_v: Floats
    fit_v: Floats
    charge_pe: Floats
    arrivals_pe: Floats
    """The charge without its noise."""
    profile: Floats
    n_pe: float
    n_photons: float
    n_photons_err: float
    flags: Flag
    gates: Sequence[Part] = ()
    pulses: Sequence[Part] = ()


def load_event(paths: Sequence[str], tables: Tables, entry: int, channel: int | None) -> Event:
    """From inputs, or from outputs, whose `meta` leads to the input and its settings."""
    load = _from_outputs if any(map(is_output, paths[:2])) else _from_inputs
    config, waveforms, entry_in_file = load(paths, tables, entry)
    for note in config.notes:
        logging.getLogger("sipmreco").warning("%s", note)
    where = f"{public_name(paths[0])}, entry {entry}"
    if config.takes_charges:
        raise SettingsError(f"{where}: a bare charge has no waveform to draw; plot its spectrum")
    given = {field.name for stage in config.stages.values() for field in stage.gives}
    if missing := [name for name in _FIELDS if name not in given]:
        raise SettingsError(f"reco.stages: no stage gives '{missing[0]}', which the picture shows")

    channels = channel_numbers(waveforms).tolist()
    matching = [at for at, number in enumerate(channels) if channel in (None, number)]
    if not matching:
        present = ", ".join(map(str, channels[:16])) or "none"
        wanted = "waveform" if channel is None else f"channel {channel}"
        raise SettingsError(f"{where}: has no {wanted}; its channels are: {present}")
    channel = channels[matching[0]]
    config = make_chain(config).config_of(waveforms, matching[0])
    _, batch = next(Batcher(config).batches(waveforms, entry_in_file, np.array(matching[:1])))
    row = 0
    parts = [name for name in (*_PULSE_FIELDS, "gate_n_photons") if name in given]
    for link in make_links(config, config.stages, [*_FIELDS, *parts]):
        batch = link(batch)

    low_gain = config.low_gain_of.get(channel)
    if low_gain in channels and batch["flags"][row] & (Flag.CLIPPED | Flag.EMPTY):
        logging.getLogger("sipmreco").warning(
            "the count of this entry is from the low gain; draw that with %s",
            Message(Argument("channel", low_gain)),
        )
    length = int(batch.lengths[row])
    found: dict[str, Any] = {
        name: batch[name][row, :length] if batch[name].ndim == 2 else float(batch[name][row])
        for name in _FIELDS
    }
    shape, scale = response_of(config.rows[batch.rows[row]].detector, batch.sample_ns)
    fit_v = np.zeros(0)
    if length:
        fit_v = convolve(found["charge_pe"], scale * sampled(shape, batch.sample_ns, length))
    if compression := compression_of(config.rows[batch.rows[row]].detector):
        fit_v = compression.applied(fit_v)
    is_numbered = waveforms.per_entry is not None or waveforms.channel is not None
    return Event(
        label=where + (f", channel {channel}" if is_numbered else ""),
        sample_ns=batch.sample_ns,
        fit_v=fit_v[:length],
        arrivals_pe=batch.fields.get("arrivals_pe", batch["charge_pe"])[row, :length],
        flags=Flag(int(batch["flags"][row])),
        gates=_gates(config, batch, row),
        pulses=_pulses(batch, row),
        **found,
    )


def _gates(config: Config, batch: Batch, row: int) -> list[Part]:
    if "gate_n_photons" not in batch.fields:
        return []
    edges_ns = config.rows[batch.rows[row]].gates
    values = zip(config.gates, batch["gate_n_photons"][row], batch["gate_flags"][row], strict=True)
    return [
        Part(name, edges_ns[name][0], edges_ns[name][1], float(n), Flag(int(flags)))
        for name, n, flags in values
    ]


def _pulses(batch: Batch, row: int) -> list[Part]:
    if not batch.fields.keys() >= set(_PULSE_FIELDS):
        return []
    values = zip(*(batch[name][row].tolist() for name in _PULSE_FIELDS), strict=True)
    return [Part("", time_ns, time_ns, n, Flag(flags)) for time_ns, n, flags in values]


def _from_inputs(paths: Sequence[str], tables: Tables, entry: int) -> tuple[Config, Waveforms, int]:
    check_tables(tables, paths[0])
    config = learn_from_files(tables, paths)
    first = 0
    for path in paths:
        with open_source(path, config.tables) as source:
            in_file = entry - first
            if in_file < source.n_entries:
                return (
                    config,
                    source.read(in_file, in_file + 1, make_chain(config).branches),
                    in_file,
                )
            first += source.n_entries
    raise _beyond_the_end(paths, entry, first)


def _from_outputs(
    paths: Sequence[str], tables: Tables, entry: int
) -> tuple[Config, Waveforms, int]:
    results = Results.from_files(paths)
    first = 0
    if tables:
        raise SettingsError(
            f"{results.name}: an output is shown with its own settings; to try others, give its "
            "input instead"
        )
    for row in (section.row for section in results.sections):
        if entry - first < row.size:
            config = make_config(settings_of(row))
            in_file = row.entry_start + entry - first
            with results.open_input(row) as source:
                return (
                    config,
                    source.read(in_file, in_file + 1, make_chain(config).branches),
                    in_file,
                )
        first += row.size
    raise _beyond_the_end(paths, entry, first)


def _beyond_the_end(paths: Sequence[str], entry: int, count: int) -> SettingsError:
    return SettingsError(
        f"{public_name(paths[0])}: has no entry {entry}; there are {count}, counted from 0"
    )
