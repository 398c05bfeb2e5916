"""What a run has written."""

import functools
import tomllib
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field

import awkward as ak
import numpy as np

from sipmreco._errors import InputError
from sipmreco._flags import FLAG_MEANINGS, Flag
from sipmreco._hooks.settings_base import Tables
from sipmreco._io.columns import Rows
from sipmreco._io.reco_file import MetaRow, Section, read_sections
from sipmreco._io.urls import public_name
from sipmreco._messages import Command, Either, Message
from sipmreco._physics.quality import is_unchecked
from sipmreco._production import shape_comparison
from sipmreco._production.shape_comparison import ShapeComparison
from sipmreco._settings.config import Config

_MANY_MISFITS = 0.2
_MANY_NOISY = 0.05
_LARGE_CORRECTION = 2.0

_Checked = tuple[bool, list[int]]
"""Whether a scan's limit holds for all channels, and the channels that have a separate one."""


@dataclass
class Summary:
    """What a run has written. `str` gives it as the command line prints it."""

    output: str
    n_entries: int = 0
    n_waveforms: int = 0
    n_flagged: int = 0
    """Waveforms with any flag."""
    flags: dict[str, int] = field(default_factory=dict)
    """Waveforms with each flag that occurs, by its name."""
    skipped: dict[str, str] = field(default_factory=dict)
    """The inputs that were left out, and why."""
    n_resumed: int = 0
    """Entries that an earlier run had finished."""
    seconds: float = 0.0
    n_unchecked: int = 0
    """Waveforms corrected by more than a factor of two, in channels that no scan has checked."""
    remarks: list[str] = field(default_factory=list)
    """What the survey of the inputs has found, such as light that single waveforms lose."""
    n_estimated: int = 0
    """Waveforms that are `UNCHECKED` for estimated constants, and not for a scan's limit."""
    _shapes: ShapeComparison = field(default_factory=ShapeComparison, repr=False, compare=False)

    def __str__(self) -> str:
        return "\n".join([describe_counts(self), *self._shapes.lines(), *self.warnings()])

    def warnings(self) -> list[str]:
        """What puts the counts in doubt beyond their flags, and what was left out."""
        lines = list(self.remarks)
        if self.flags.get("MISFIT", 0) > _MANY_MISFITS * self.n_waveforms:
            lines.append(
                Message(
                    "so many misfits put the other counts in doubt too; ",
                    Command("calibrate spe"),
                    " measures the pulse of unknown electronics, and so does ",
                    Command("calibrate pulse"),
                    " where no single p.e. shows",
                )
            )
        n_noisy = self.flags.get("NOISY", 0) - self.flags.get("MISFIT", 0)
        if n_noisy > _MANY_NOISY * self.n_waveforms and not self.remarks:
            lines.append(
                Message(
                    "so many waveforms have other noise than their channel's model; "
                    "measure it with ",
                    Command("calibrate pedestal"),
                    ", on a run without light from the same time",
                )
            )
        lines += self._shapes.warnings()
        lines += self._reasons_for_unchecked()
        if self.n_unchecked and not self.n_estimated:  # else a scan has just been advised
            lines.append(
                Message(
                    f"{self.n_unchecked} waveforms were corrected by more than a factor of two "
                    "on an unchecked set-up; ",
                    Command("calibrate scan"),
                    " checks it",
                )
            )
        lines += [f"skipped: {reason}" for reason in self.skipped.values()]
        if self.skipped:
            lines.append("as a friend tree, the output lines up with the other inputs only")
        return lines

    def _reasons_for_unchecked(self) -> Iterator[str]:
        if self.n_estimated:
            yield Message(
                f"{self.n_estimated} waveforms are UNCHECKED because the errors of the sensor's "
                "estimated constants move their saturation correction by more than 10 %; ",
                Command("calibrate scan"),
                " measures the constants, on light up to this brightness",
            )
        if n_beyond := self.flags.get("UNCHECKED", 0) - self.n_estimated:
            yield Message(
                f"{n_beyond} waveforms are UNCHECKED because they lie beyond what their "
                "channel's calibration has checked; ",
                Command("calibrate scan"),
                " raises that limit, on light that is as bright and as short",
            )


def shapes_of(summary: Summary) -> ShapeComparison:
    """How the counts from `[light]` compare with the free ones."""
    return summary._shapes


def describe_counts(summary: Summary) -> str:
    """The numbers of a summary, without its warnings."""
    first = f"{summary.output}: {summary.n_entries} events, {summary.n_waveforms} waveforms"
    if summary.n_resumed:
        first += f"; {summary.n_resumed} events resumed"
    n_new = summary.n_entries - summary.n_resumed
    if summary.seconds and n_new:
        first += f"; {summary.seconds:.1f} s, {n_new / summary.seconds:.1f} events/s"
    share_flagged = summary.n_flagged / (summary.n_waveforms or 1)
    lines = [first, f"flagged: {summary.n_flagged} ({share_flagged:.1%})"]
    meanings = {flag.name: meaning for flag, meaning in FLAG_MEANINGS.items()}
    for name, count in sorted(summary.flags.items(), key=lambda item: -item[1]):
        lines.append(f"  {name:<12}{count:>9}  {meanings.get(name, 'set by a plugin')}")
    return "\n".join(lines)


def tally(summary: Summary, row: MetaRow, pieces: Iterable[Rows]) -> Iterator[Rows]:
    """Pass one input's entries on, and count them."""
    summary.n_entries += row.size
    if row.skipped:
        summary.skipped[row.input] = row.skip_reason
    for rows in pieces:
        _count(summary, rows, lambda: _checked_in(row.settings))
        yield rows


def summarize_records(records: ak.Array, config: Config) -> Summary:
    """The same for counts that are in memory."""
    summary = Summary("the array", len(records), remarks=config.remarks)
    names = {"flags", "channel", "n_pe", *shape_comparison.BRANCHES}.intersection(records.fields)
    rows = {name: ak.ravel(records[name]).to_numpy() for name in names}
    _count(summary, rows, lambda: _checked_channels(config.tables))
    return summary


def _count(summary: Summary, rows: Rows, checked: Callable[[], _Checked]) -> None:
    flags = rows["flags"]
    summary.n_waveforms += len(flags)
    summary.n_flagged += int(np.count_nonzero(flags))
    present = int(np.bitwise_or.reduce(flags))
    for bit in range(present.bit_length()):
        if present >> bit & 1:
            name = Flag(1 << bit).name or f"bit {bit}"
            count = int(np.count_nonzero(flags >> bit & 1))
            summary.flags[name] = summary.flags.get(name, 0) + count
    summary._shapes.add(rows)
    if not rows.keys() >= {"n_photons", "n_pe"}:
        return
    is_large = is_unchecked(rows["n_photons"], rows["n_pe"], np.inf, _LARGE_CORRECTION)
    is_flagged = flags & int(Flag.UNCHECKED) != 0
    if is_large.any() or is_flagged.any():
        is_shared, checked_channels = checked()
        if not is_shared:
            is_checked = np.isin(rows.get("channel", 0), checked_channels)
            summary.n_unchecked += int(np.count_nonzero(is_large & ~is_checked))
            summary.n_estimated += int(np.count_nonzero(is_flagged & ~is_checked))


@functools.lru_cache(maxsize=4)
def _checked_in(settings: str) -> _Checked:
    return _checked_channels(tomllib.loads(settings))


def _checked_channels(tables: Tables) -> _Checked:
    parts = {"": tables, **tables.get("channels", {})}
    names = [name for name, part in parts.items() if "checked_photons" in part.get("sipm", {})]
    return "" in names, [int(name) for name in names if name]


def verified(output: str) -> tuple[list[Section], Summary]:
    """Read a whole output against its checksums."""
    sections = read_sections(output)
    summary = Summary(public_name(output))
    for section in sections:
        for _ in tally(summary, section.row, section.entries()):
            pass  # reading checks them
    return sections, summary


def refuse_late_skips(sections: Iterable[Section]) -> None:
    """A job cannot tell a damaged input from a faulty disk of its node, so the user decides."""
    for section in sections:
        # Only an input that opened when the jobs were prepared has a UUID.
        if section.row.n_parts and section.row.skipped and section.row.uuid:
            raise InputError(
                Message(
                    f"{public_name(section.path)}: is not finished: {section.row.skip_reason}. "
                    "If another attempt fails too, ",
                    Either("`sipmreco merge --skip-damaged`", "`merge(..., skip_damaged=True)`"),
                    " leaves that input out",
                )
            )
