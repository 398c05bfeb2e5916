"""The runs of a scan, sorted by channel, with what is known of their light and their gain."""

import dataclasses
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from sipmreco._calibration.by_channel import SortedRun, sort_by_channel
from sipmreco._calibration.energy.lines import parse_lines
from sipmreco._calibration.loading import Piece, branch_values, read_pieces
from sipmreco._errors import SettingsError
from sipmreco._hooks.settings_base import Tables
from sipmreco._messages import Argument, Message

REFERENCE = "reference"
EVENT = "event"
GAIN = "gain"
"""The branches of the sorted run: the known light, the entry over all inputs, and the gain."""

Numbers = str | float | Sequence[float]
_MOST_SAMPLES = 2**27
_MOST_ENTRIES = 20_000


class Known(NamedTuple):
    """What the user knows of the runs."""

    branch: str | None = None
    """A light monitor, or the beam's energy."""
    lines: tuple[float, ...] = ()
    energies: tuple[float, ...] = ()
    gains: tuple[float, ...] = ()
    """These two have one number for each input."""

    @property
    def reference(self) -> str | None:
        """The name of what the light is proportional to, for messages."""
        if self.branch is not None:
            return f"'{self.branch}'"
        return "the lines" if self.lines else "the energies" if self.energies else None


def parse_known(
    reference: str | None, lines: Numbers | None, energies: Numbers | None, gains: Numbers | None
) -> Known:
    """The options of the command, or the arguments of the function."""
    if sum(option is not None for option in (reference, lines, energies)) > 1:
        names = Argument("reference"), ", ", Argument("lines"), " and ", Argument("energies")
        raise SettingsError(Message("give only one of ", *names))
    line_energies = () if lines is None else parse_lines(lines)
    return Known(reference, line_energies, _numbers(energies, "energies"), _numbers(gains, "gains"))


def _numbers(given: Numbers | None, option: str) -> tuple[float, ...]:
    if given is None:
        return ()
    try:
        parts = given.replace(",", " ").split() if isinstance(given, str) else np.ravel(given)
        numbers = tuple(float(part) for part in parts)
    except (TypeError, ValueError):
        numbers = ()
    if not numbers or not all(0 < number < math.inf for number in numbers):
        wanted = f" takes a number above zero for each input, such as 1,10, not {given!r}"
        raise SettingsError(Message(Argument(option), wanted))
    return numbers


def read_scan(paths: Sequence[str], tables: Tables, known: Known) -> SortedRun:
    """A bounded part of the inputs, with the branches `REFERENCE`, `EVENT` and `GAIN`."""
    for option, numbers in (("energies", known.energies), ("gains", known.gains)):
        if numbers and len(numbers) != len(paths):
            counts = f" has {len(numbers)} numbers for {len(paths)} inputs; give one for each"
            raise SettingsError(Message(Argument(option), counts))
    branches = () if known.branch is None else (known.branch,)
    probe = next(read_pieces(paths, tables, max_samples=1, branches=branches)).waveforms
    samples_per_entry = max(16, len(probe.samples) // probe.n_entries)
    most_samples = min(_MOST_SAMPLES, _MOST_ENTRIES * samples_per_entry)
    pieces = read_pieces(paths, tables, max_samples=most_samples, branches=branches)
    return sort_by_channel(_labelled(pieces, paths, known))


def _labelled(pieces: Iterator[Piece], paths: Sequence[str], known: Known) -> Iterator[Piece]:
    energies = dict(zip(paths, known.energies, strict=False))
    gains = dict(zip(paths, known.gains, strict=False))
    n_before = 0
    for piece in pieces:
        count = piece.waveforms.n_entries
        branches = {
            REFERENCE: np.full(count, energies.get(piece.path, np.nan)),
            EVENT: n_before + np.arange(count),
            GAIN: np.full(count, gains.get(piece.path, 1.0)),
        }
        if known.branch is not None:
            branch_values(piece, known.branch)  # refuses a faulty branch under its own name
            branches[REFERENCE] = piece.waveforms.branches[known.branch]
        n_before += count
        waveforms = dataclasses.replace(piece.waveforms, branches=branches)
        yield dataclasses.replace(piece, waveforms=waveforms)
