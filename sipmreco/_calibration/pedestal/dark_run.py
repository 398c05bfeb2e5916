"""Reading the waveforms of a run, or of those triggers, that should hold no light."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from sipmreco._calibration.loading import Piece, branch_values, input_names, read_pieces
from sipmreco._calibration.traces.dark_samples import short_pulse
from sipmreco._chain.batching import Batcher, channel_numbers
from sipmreco._errors import InputError, SettingsError
from sipmreco._hooks.settings_base import Tables
from sipmreco._messages import Argument, Message
from sipmreco._physics.jit import Ints
from sipmreco._settings.config import Config
from sipmreco._settings.merging import merge
from sipmreco._settings.validation import MissingSettingError
from sipmreco._survey.batches import joined
from sipmreco._survey.polarity import find_polarities
from sipmreco.plugin import Batch

Where = Mapping[str, str | float]
"""The value that each of some branches must have."""

CHANNEL_SAMPLES = 2**19
_MOST_SAMPLES = 2**25
"""So many samples are kept of each channel, and of all together."""
_RAREST_TRIGGERS = 256
"""With `where`, up to so many times as much is read as is kept."""


class DarkRun(NamedTuple):
    """Mended waveforms, with the settings that they were read with."""

    config: Config
    batches: list[Batch]
    knows_pulse: bool
    """Whether the settings give the pulse of one p.e. and the scale."""
    numbering: Tables


def parse_where(texts: Sequence[str]) -> Where:
    """From `BRANCH=VALUE`."""
    pairs = [text.partition("=") for text in texts]
    for text, (name, equals, _) in zip(texts, pairs, strict=True):
        if not equals or not name.strip():
            raise SettingsError(
                Message(
                    Argument("where", text),
                    ": write BRANCH=VALUE, as in ",
                    Argument("where", "trigger=2"),
                )
            )
    where = {name.strip(): value.removeprefix("=").strip() for name, _, value in pairs}
    if len(where) < len(texts):
        raise SettingsError(
            Message(Argument("where"), " names a branch twice, and no entry has two values")
        )
    return where


def read_dark_run(paths: Sequence[str], tables: Tables, where: Where) -> DarkRun:
    """A bounded number of the chosen waveforms, from all over the inputs."""
    branches = tuple(where)
    first_look = list(read_pieces(paths, tables, max_samples=2**20, branches=branches))
    channels = np.concatenate([channel_numbers(piece.waveforms) for piece in first_look])
    wanted = min(_MOST_SAMPLES, CHANNEL_SAMPLES * max(1, len(np.unique(channels))))
    n_chosen = sum(len(_chosen(piece, where)) for piece in first_look)
    share = n_chosen / max(1, len(channels))
    to_read = math.ceil(wanted / max(share, 1 / _RAREST_TRIGGERS))

    given, knows_pulse = _usable_settings(first_look[0].tables)
    survey = [(piece.waveforms, piece.first_entry) for piece in first_look]
    config = Config(merge(given, find_polarities(Config(given), survey)))
    pieces = read_pieces(paths, tables, max_samples=to_read, branches=branches)
    batches = joined(_batches(Batcher(config), pieces, where, 2 * wanted))
    if not batches:
        conditions = " and ".join(f"{name} = {value}" for name, value in where.items())
        which = f"no waveform has {conditions}" if where else "its entries hold no waveforms"
        raise InputError(f"{input_names(paths)}: {which}")
    return DarkRun(config, batches, knows_pulse, first_look[0].numbering)


def _batches(
    batcher: Batcher, pieces: Iterator[Piece], where: Where, most_samples: int
) -> Iterator[Batch]:
    """The chosen waveforms, mended, until they hold `most_samples`."""
    for piece in pieces:
        for _, batch in batcher.batches(piece.waveforms, piece.first_entry, _chosen(piece, where)):
            most_samples -= batch["samples"].size
            yield batch
        if most_samples < 0:
            return


def _chosen(piece: Piece, where: Where) -> Ints:
    """The positions of the waveforms whose branches have the wanted values."""
    is_chosen = np.ones(len(piece.waveforms), np.bool_)
    for name, value in where.items():
        texts = branch_values(piece, name, text=True)
        matching = [text for text in np.unique(texts) if _is_same(str(text), str(value))]
        is_chosen &= np.isin(texts, matching)
    return np.flatnonzero(is_chosen)


def _is_same(one: str, other: str) -> bool:
    """Numbers and switches are compared as numbers, so that 2.0 is 2, and true is 1."""
    switches = {"true": "1", "false": "0"}
    try:
        return float(switches.get(one.lower(), one)) == float(switches.get(other.lower(), other))
    except ValueError:
        return one == other


def _usable_settings(tables: Tables) -> tuple[Tables, bool]:
    """The settings of the input and the pulse, and whether the pulse is known.

    If it is not, a short one stands in.
    """
    described = _only(tables, ("input", "sipm", "readout"))
    try:
        config = Config(described)
        if all(row.input.volts_per_count for row in config.rows):
            return described, True
    except MissingSettingError:
        pass
    inputs = _only(tables, ("input",))
    stand_in = short_pulse(inputs.get("input", {}).get("sample_ns", 1.0))
    return merge(stand_in | {"input": {"volts_per_count": 1.0}}, inputs), False


def _only(tables: Tables, names: Sequence[str]) -> Tables:
    """The named tables, among the shared ones and among those of each channel."""
    kept = {name: tables[name] for name in names if name in tables}
    channels = {number: _only(table, names) for number, table in tables.get("channels", {}).items()}
    return kept | ({"channels": channels} if channels else {})
