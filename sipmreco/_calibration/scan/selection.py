"""The flashes of a scan, and what trial constants make of them."""

from collections.abc import Sequence
from itertools import groupby
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sipmreco._calibration.loading import branch_values, read_pieces
from sipmreco._calibration.scan.shapes import Profiles, profiles_of
from sipmreco._calibration.trials import UNUSABLE, Channel
from sipmreco._chain.links import part_of
from sipmreco._errors import SettingsError
from sipmreco._hooks.settings_base import Tables
from sipmreco._io.urls import public_name
from sipmreco._physics.jit import Floats
from sipmreco._settings.detectors import make_detector
from sipmreco._settings.merging import merge
from sipmreco.plugin import Batch, Detector, Flag

_ENOUGH_SAMPLES = 2**21
_ENOUGH_FLASHES = 400
_MOST_SAMPLES = 2**23
_FEWEST_PHOTONS = 200
_MOST_CORRECTION = 60.0


class Seen(NamedTuple):
    """The flashes, reconstructed."""

    profiles: list[Profiles]
    photons: Floats
    photons_err: Floats
    charge_pe: Floats
    noise_pe: Floats
    flags: NDArray[np.uint32]
    resolution_ns: float


class Selection(NamedTuple):
    """Flashes above their baselines, with their monitor's values."""

    parts: list[tuple[Channel, list[Batch]]]
    monitor: Floats

    def seen(self, detector: Detector) -> Seen:
        """Unfold and correct, exactly as `reco` would with this detector."""
        # A fit needs a profile that follows the constants smoothly, which Bayes' steps do not.
        profile = "linear_profile" if self.parts[0][0].gives("linear_profile") else "profile"
        done = [
            batch
            for channel, batches in self.parts
            for batch in channel.process(batches, detector, profile, after="signal_v")
        ]
        photons, photons_err, charge_pe, noise_pe, flags = (
            np.concatenate([batch[name] for batch in done])
            for name in ("n_photons", "n_photons_err", "n_pe", "noise_pe", "flags")
        )
        return Seen(
            [profiles_of(batch[profile], batch.sample_ns) for batch in done],
            photons,
            photons_err,
            charge_pe,
            noise_pe,
            flags,
            max(float(batch["resolution"].max()) * batch.sample_ns for batch in done),
        )

    def only(self, chosen: NDArray[np.bool_]) -> "Selection":
        """The chosen flashes."""
        parts = []
        first = 0
        for channel, batches in self.parts:
            kept = []
            for batch in batches:
                in_batch = chosen[first : first + len(batch)]
                first += len(batch)
                kept += [part_of(batch, in_batch)] if in_batch.any() else []
            parts += [(channel, kept)] if kept else []
        return Selection(parts, self.monitor[chosen])


class Scan:
    """A bounded number of flashes from all inputs, which may differ in their `[input]`."""

    def __init__(
        self, paths: Sequence[str], tables: Tables, reference: str | None, channel: int | None
    ) -> None:
        branches = () if reference is None else (reference,)
        probe = next(read_pieces(paths, tables, max_samples=1, branches=branches)).waveforms
        wanted = _ENOUGH_FLASHES * len(probe.samples) // probe.n_entries
        per_entry = max(1, len(probe) // probe.n_entries)
        samples = min(max(_ENOUGH_SAMPLES, wanted), _MOST_SAMPLES * per_entry)
        pieces = read_pieces(paths, tables, max_samples=samples, branches=branches)
        self._parts: list[tuple[Channel, list[Batch]]] = []
        monitor = []
        for _, alike in groupby(pieces, lambda piece: piece.tables):
            survey = list(alike)
            reader = Channel(survey, channel)
            batches = []
            for piece in survey:
                count = len(piece.waveforms)
                values = np.ones(count) if reference is None else branch_values(piece, reference)
                for positions, batch in reader.batches(piece):
                    batches.append(batch)
                    monitor.append(values[positions])
            self._parts.append((reader, batches))
            if reader.detector != self.channel.detector:
                raise SettingsError(
                    f"{public_name(survey[0].path)} carries another sensor or readout than "
                    f"{public_name(paths[0])}; a scan needs one sensor at one bias"
                )
        self._monitor = np.concatenate(monitor)

    @property
    def channel(self) -> Channel:
        """With the starting settings."""
        return self._parts[0][0]

    def highest_v(self) -> float:
        """The highest signal of the flashes, but for a rare wild one."""
        done = [
            batch
            for reader, raw in self._parts
            for batch in reader.process(raw, reader.detector, "signal_v")
        ]
        heights_v = np.concatenate([batch["signal_v"].max(axis=1) for batch in done])
        return max(1e-6, float(np.quantile(heights_v, 0.99)))

    def detector(self, tables: Tables) -> Detector:
        """The detector with `tables` given after the starting settings."""
        return make_detector(merge(self.channel.given, tables))[0]

    def select(
        self, detector: Detector, weaker: Detector, most_pe: float
    ) -> tuple[Selection, dict[str, int]]:
        """The flashes that can be used, and why the others cannot.

        A count jumps where its flash becomes too bright, so that is judged with a `weaker` sensor.
        """
        parts = [
            (reader, reader.process(batches, detector, "signal_v"))
            for reader, batches in self._parts
        ]
        everything = Selection(parts, self._monitor)
        seen = everything.seen(detector)
        chosen = np.ones(len(self._monitor), bool)
        faults = {str(flag.name): seen.flags & flag != 0 for flag in UNUSABLE}
        hopeless = everything.seen(weaker).flags & (Flag.UNRESOLVED | Flag.OVERRANGE) != 0
        faults["too bright"] = hopeless | (seen.photons > _MOST_CORRECTION * abs(seen.charge_pe))
        faults["fitted by no model"] = seen.charge_pe > most_pe
        faults["too dim"] = seen.photons < np.maximum(_FEWEST_PHOTONS, 12 * seen.photons_err)
        faults["no monitor value"] = ~np.isfinite(self._monitor)
        left_out = {}
        for cause, faulty in faults.items():
            if count := int(np.sum(chosen & faulty)):
                left_out[cause] = count
                chosen = chosen & ~faulty
        return everything.only(chosen), left_out
