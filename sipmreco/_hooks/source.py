"""Sources: where waveforms come from."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar, Literal, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import Field, model_validator

from sipmreco._hooks.settings_base import Settings, Tables

MAX_SAMPLES_PER_WAVEFORM = 2**22
_ENTRIES_AT_ONCE = 256
BOARD_STRIDE = 1000
BOARD_NAMES = ("board", "board_id", "boardid", "board_number")


class InputSettings(Settings):
    """The keys of `[input]` that every source has."""

    source: str | None = Field(
        None, description="The source plugin; by default chosen by the file's ending, else `root`"
    )
    sample_ns: float | None = Field(None, ge=1e-3, le=1e6, description="Time step; never guessed")
    volts_per_count: float | None = Field(
        None, ge=1e-15, le=1e6, description="Volts for one unit of the samples; never guessed"
    )
    polarity: Literal["auto", "positive", "negative"] = Field(
        "auto", description="The direction of the pulses"
    )
    adc_range: tuple[float, float] | None = Field(
        None, description="Raw values at which the digitizer clips; without it, flat tops count"
    )
    sample_range: tuple[int, int] | None = Field(
        None, description="Use only these samples: [first, after the last], as a Python slice"
    )
    missing_value: float | None = Field(
        None, description="Samples with this raw value were not recorded, and hold no light"
    )
    dead: bool = Field(False, description="For a channel: keep its rows, but flag them EMPTY")
    low_gain_channel: int | None = Field(
        None, ge=0, description="For a channel: another that records its sensor with less gain"
    )
    x_mm: float | None = Field(None, description="For a channel: its place on the report's maps")
    y_mm: float | None = Field(None, description="The other coordinate of that place")
    board_stride: int | None = Field(
        None,
        ge=0,
        le=10**9,
        description="A channel's number is this times its board, plus its number there; by "
        "default 1000 for inputs with several boards, and else 0",
    )
    entry_start: int = Field(0, ge=0, description="First entry, counted through all inputs")
    entry_stop: int | None = Field(None, ge=0, description="The entry after the last")
    skip_bad_inputs: bool = Field(
        False, description="Go on without an input that is broken, and record it in `meta`"
    )

    @model_validator(mode="after")
    def _ranges_ascend(self) -> Self:
        if self.adc_range is not None and self.adc_range[0] >= self.adc_range[1]:
            raise ValueError("adc_range must be [lowest, highest]")
        if self.sample_range is not None:
            first, stop = self.sample_range
            if first >= stop and (first < 0) == (stop < 0):
                raise ValueError(
                    "sample_range holds no samples; to keep the end, give a number beyond it"
                )
        if self.entry_stop is not None and self.entry_stop < self.entry_start:
            raise ValueError("entry_stop is before entry_start")
        return self


@dataclass(frozen=True, kw_only=True)
class Waveforms:
    """The waveforms of consecutive entries, end to end, as the digitizer gave them."""

    samples: NDArray[Any]
    """One dimension, of any integer or float type."""
    offsets: NDArray[np.int64]
    """Waveform i is `samples[offsets[i]:offsets[i + 1]]`."""
    per_entry: NDArray[np.int64] | None = None
    """The number of waveforms in each entry; None where the layout holds exactly one."""
    channel: NDArray[np.int64] | None = None
    """Each waveform's channel number; by default its position within its entry."""
    sample_ns: NDArray[np.float64] | None = None
    """Each waveform's time step, where the file gives one."""
    times_ns: NDArray[np.float64] | None = None
    """The time of every sample, where the file gives these; they may be uneven."""
    branches: Mapping[str, Any] = field(default_factory=dict)
    """The other branches that were asked for: arrays with one row for each entry."""

    def __len__(self) -> int:
        return len(self.offsets) - 1

    @property
    def n_entries(self) -> int:
        """The number of entries that these waveforms come from."""
        return len(self) if self.per_entry is None else len(self.per_entry)

    @property
    def counts(self) -> NDArray[np.int64]:
        """The number of waveforms in each entry, whatever the layout."""
        return np.ones(len(self), np.int64) if self.per_entry is None else self.per_entry


class Source(ABC):
    """One open input. No two threads share an instance, so it need not be thread-safe.

    Raise `InputError` for a broken file, `SettingsError` for settings that do not say enough and
    `TransientError` for a fault worth retrying, each with the file's name and the cause.
    """

    Settings: ClassVar[type[InputSettings]] = InputSettings
    suffixes: ClassVar[tuple[str, ...]] = ()
    """File endings that choose this source when `input.source` is not set."""

    n_entries: int
    uuid: str
    """Changes when the file's content does, so that a resumed run notices."""

    @abstractmethod
    def __init__(self, path: str, settings: Any) -> None:
        """Open an input, and set `n_entries` and `uuid`.

        Args:
            path: A file name or a URL.
            settings: An instance of `Settings`.
        """

    @abstractmethod
    def read(self, start: int, stop: int, branches: tuple[str, ...] = ()) -> Waveforms:
        """The waveforms of a range of entries, which may be empty.

        Args:
            start: The first entry.
            stop: The entry after the last.
            branches: The names of other branches to read with them.
        """

    def read_branches(self, start: int, stop: int, branches: tuple[str, ...]) -> Mapping[str, Any]:
        """Only some branches, by name. Override this where it can be done without the waveforms.

        Args:
            start: The first entry.
            stop: The entry after the last.
            branches: Their names.
        """
        firsts = range(start, max(stop, start + 1), _ENTRIES_AT_ONCE)
        parts = [
            self.read(at, min(at + _ENTRIES_AT_ONCE, stop), branches).branches for at in firsts
        ]
        return {name: np.concatenate([part[name] for part in parts]) for name in branches}

    def boards(self) -> set[int]:
        """The boards whose channels this input holds, if it names any.

        Such a source numbers its channels as `InputSettings.board_stride` says.
        """
        return set()

    def stored_settings(self) -> Tables:
        """Settings that the file itself carries. The user's settings win over them."""
        return {}

    def close(self) -> None:  # noqa: B027 - optional
        """Release the file."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()
