"""How many entries the event loop reads at once. No result depends on it."""

_MOST_SAMPLES = 2**22
_MOST_ENTRIES = 2**14
_MOST_SECONDS = 2.0  # what a kill can cost, where waveforms are slow
_FIRST_ENTRIES = 4
_GROWTH = 16


class ChunkSize:
    """The user's number of entries, or one that grows until it meets a limit in size or time."""

    def __init__(self, fixed: int | None) -> None:
        self.entries = fixed or _FIRST_ENTRIES
        self._is_fixed = bool(fixed)
        self._samples_per_entry = 1.0

    def adapt(self, n_entries: int, n_samples: int, seconds: float) -> None:
        """Choose the next chunk's size from what the last one held and how long it took."""
        if self._is_fixed or n_entries == 0:
            return
        self._samples_per_entry = max(self._samples_per_entry, n_samples / n_entries)
        limit = min(
            self.entries * _GROWTH,
            _MOST_SAMPLES / self._samples_per_entry,
            _MOST_SECONDS * n_entries / seconds,
            _MOST_ENTRIES,
        )
        self.entries = max(int(limit), 1)
