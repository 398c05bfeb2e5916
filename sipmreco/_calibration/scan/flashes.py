"""One channel's flashes in a scan, and what trial constants make of them."""

import dataclasses
from collections.abc import Iterator, Sequence
from itertools import groupby
from typing import NamedTuple

import numpy as np

from sipmreco._calibration.by_channel import waveforms_at
from sipmreco._calibration.loading import Piece
from sipmreco._calibration.scan.inputs import GAIN
from sipmreco._calibration.scan.refolding import Refolder
from sipmreco._calibration.scan.shapes import Profiles, profiles_of
from sipmreco._calibration.trials import UNUSABLE, Channel, channel_tables
from sipmreco._errors import SettingsError
from sipmreco._io.urls import public_name
from sipmreco._physics.jit import Floats, Ints, Marks
from sipmreco._settings.detectors import make_detector
from sipmreco._settings.merging import merge
from sipmreco.plugin import Batch, Detector, Waveforms

_ENOUGH_SAMPLES = 2**18
_FEWEST_KEPT = 400
_MOST_KEPT = 1000
"""The fit takes so many samples of a channel, within these numbers of flashes."""
_BIN_FACTOR = 1.3
_SHORT_TAIL = 0.5
"""The noise is learnt with this share of Rq. What so short a pulse leaves of a flash passes for
light, whereas too long a pulse would leave a dip that passes for noise."""
_SIZE_KEYS = ("peak_v", "volts_per_unit", "gain")
"""The first of these that a readout has is proportional to its amplifier's gain."""


class Seen(NamedTuple):
    """The chosen flashes, as they are reconstructed with one set of trial constants."""

    profiles: list[Profiles]
    photons: Floats
    photons_err: Floats
    charge_pe: Floats
    noise_pe: Floats
    flags: Ints
    resolution_ns: float


class Counts(NamedTuple):
    """All flashes of a channel, reconstructed once with the starting constants."""

    photons: Floats
    charge_pe: Floats
    is_faulty: Marks


class _Part(NamedTuple):
    """Runs that share their settings and their amplifier's gain."""

    reader: Channel
    piece: Piece
    chosen: Ints
    gain: float
    """Over that of the starting settings."""

    def detector(self, trial: Detector) -> Detector:
        """The trial detector behind this part's amplifier."""
        return trial if self.gain == 1 else _amplified(trial, self.gain)

    def batches(self, positions: Ints) -> list[tuple[Ints, Batch]]:
        """The mended waveforms at these positions; each batch comes with the positions in it."""
        waveforms = waveforms_at(self.piece.waveforms, positions)
        piece = dataclasses.replace(self.piece, waveforms=waveforms)
        return [(positions[within], batch) for within, batch in self.reader.batches(piece)]


class Unfolded:
    """The chosen flashes, unfolded as `reco` would with `detector`."""

    def __init__(self, parts: Sequence[_Part], detector: Detector) -> None:
        self._parts: list[tuple[_Part, list[Batch], list[Refolder]]] = []
        positions = []
        n_before = 0
        for part in parts:
            within, batches = zip(*part.batches(part.chosen), strict=True)
            positions += [n_before + some for some in within]
            n_before += len(part.piece.waveforms)
            amplified = part.detector(detector)
            if part.reader.gives("charge_pe"):
                done = part.reader.process(batches, amplified, "charge_pe")
                self._parts.append((part, [], [Refolder(batch, amplified) for batch in done]))
            else:  # a plugin that unfolds and corrects in one stage
                self._parts.append((part, part.reader.process(batches, amplified, "signal_v"), []))
        self.positions: Ints = np.concatenate(positions)
        """Of these flashes, among all of the channel's."""

    def seen(self, detector: Detector) -> Seen:
        """The flashes as a similar `detector` would count them."""
        # A fit needs a profile that follows the constants smoothly, which Bayes' steps do not.
        name = "linear_profile" if self._parts[0][0].reader.gives("linear_profile") else "profile"
        done = []
        for part, signals, refolders in self._parts:
            amplified = part.detector(detector)
            batches = signals or [refolder.refolded(amplified) for refolder in refolders]
            after = "signal_v" if signals else "charge_pe"
            done += part.reader.process(batches, amplified, name, after=after)

        def joined(field: str) -> Floats:
            return np.concatenate([batch[field] for batch in done])

        return Seen(
            profiles=[profiles_of(batch[name], batch.sample_ns) for batch in done],
            photons=joined("n_photons"),
            photons_err=joined("n_photons_err"),
            charge_pe=joined("n_pe"),
            noise_pe=joined("noise_pe"),
            flags=joined("flags").astype(np.int64),
            resolution_ns=max(float(batch["resolution"].max()) * batch.sample_ns for batch in done),
        )


class Flashes:
    """A channel's waveforms from all inputs. A bounded number of them is chosen for the fit."""

    def __init__(self, pieces: Sequence[Piece]) -> None:
        self.given = channel_tables(pieces[0].tables, None)
        """The starting `sipm` and `readout`."""
        self.detector = make_detector(self.given)[0]
        pieces = [part for piece in pieces for part in _by_gain(piece)]
        gains = [_relative_gain(piece, pieces[0], self.detector) for piece in pieces]
        self._parts = []
        for piece, gain, chosen in zip(pieces, gains, _chosen(pieces), strict=True):
            key = _size_key(self.detector)
            size = getattr(self.detector.readout, key, 1.0)
            readout = {} if gain == 1 else {key: gain * size}
            sipm = {"rq_kohm": _SHORT_TAIL * self.detector.sensor.rq_kohm}
            tables = merge(piece.tables, {"sipm": sipm, "readout": readout})
            survey = Piece(waveforms_at(piece.waveforms, chosen), 0, piece.path, tables)
            self._parts.append(_Part(Channel([survey], None), piece, chosen, gain))
        self.highest_v = self._highest_v()
        """About the highest signal of the chosen flashes, but for a rare wild one."""

    def labels(self, branch: str) -> Floats:
        """The value of a branch for each of all flashes."""
        return np.concatenate([part.piece.waveforms.branches[branch] for part in self._parts])

    def _highest_v(self) -> float:
        heights_v = []
        for part in self._parts:
            for _, batch in part.batches(part.chosen):
                is_inside = np.arange(batch["samples"].shape[1]) < batch.lengths[:, None]
                rise = batch["polarity"][:, None] * (batch["samples"] - batch["samples"][:, :1])
                heights_v.append(batch["volts_per_count"] * np.max(rise * is_inside, axis=1))
        return max(1e-6, float(np.nanquantile(np.concatenate(heights_v), 0.99)))

    def unfolded(self, detector: Detector) -> Unfolded:
        """The chosen flashes, fitted with the pulse of `detector`."""
        return Unfolded(self._parts, detector)

    def all_counts(self) -> Counts:
        """Reconstruct every flash."""
        columns = []
        for part in self._parts:
            count = len(part.piece.waveforms)
            counts = Counts(np.zeros(count), np.zeros(count), np.ones(count, bool))
            for positions, raw in part.batches(np.arange(count)):
                (batch,) = part.reader.process([raw], part.detector(self.detector), "n_photons")
                counts.photons[positions] = batch["n_photons"]
                counts.charge_pe[positions] = batch["n_pe"]
                counts.is_faulty[positions] = batch["flags"] & UNUSABLE != 0
            columns.append(counts)
        return Counts(*map(np.concatenate, zip(*columns, strict=True)))


def _by_gain(piece: Piece) -> Iterator[Piece]:
    gains = piece.waveforms.branches[GAIN]
    for gain in dict.fromkeys(gains.tolist()):
        waveforms = waveforms_at(piece.waveforms, np.flatnonzero(gains == gain))
        yield dataclasses.replace(piece, waveforms=waveforms)


def _size_key(detector: Detector) -> str:
    return next((key for key in _SIZE_KEYS if getattr(detector.readout, key, None)), "gain")


def _amplified(detector: Detector, gain: float) -> Detector:
    key = _size_key(detector)
    size = gain * getattr(detector.readout, key, 1.0)
    return Detector(detector.sensor, detector.readout.model_copy(update={key: size}))


def _relative_gain(piece: Piece, first: Piece, start: Detector) -> float:
    """The piece's gain over that of `start`: what its file carries, times what the user says."""
    carried = make_detector(channel_tables(piece.tables, None))[0]
    key = _size_key(start)
    sizes = [getattr(detector.readout, key, None) or 1.0 for detector in (carried, start)]
    others = [detector.readout.model_dump(exclude={key}) for detector in (carried, start)]
    if carried.sensor != start.sensor or others[0] != others[1]:
        raise SettingsError(
            f"{public_name(piece.path)} carries another sensor or readout than "
            f"{public_name(first.path)}; in a scan only the amplifier's gain may change"
        )
    return float(sizes[0] / sizes[1] * piece.waveforms.branches[GAIN][0])


def _chosen(pieces: Sequence[Piece]) -> list[Ints]:
    """The positions of the flashes to fit in each piece: as many of each size as of any other."""
    n_flashes = sum(len(piece.waveforms) for piece in pieces)
    n_samples = sum(len(piece.waveforms.samples) for piece in pieces)
    wanted = np.clip(_ENOUGH_SAMPLES * n_flashes / max(1, n_samples), _FEWEST_KEPT, _MOST_KEPT)
    bins = [
        (index, np.flatnonzero(numbers == number))
        for index, numbers in enumerate(_size_bins(piece.waveforms) for piece in pieces)
        for number in np.unique(numbers)
    ]
    quotas = np.arange(1, _MOST_KEPT + 1)
    totals = np.minimum(quotas[:, None], [len(members) for _, members in bins]).sum(axis=1)
    quota = max(1, int(np.count_nonzero(totals <= wanted)))

    def evenly(members: Ints) -> Ints:
        places = np.linspace(0, len(members) - 1, min(quota, len(members)))
        return np.take(members, places.astype(int))

    return [
        np.sort(np.concatenate([evenly(members) for _, members in of_piece]))
        for _, of_piece in groupby(bins, lambda pair: pair[0])
    ]


def _size_bins(waveforms: Waveforms) -> Floats:
    """A number that rises with each waveform's area. Its height would depend on its shape."""
    samples = np.nan_to_num(np.append(waveforms.samples, 0).astype(np.float64), posinf=0, neginf=0)
    level = np.median(samples[waveforms.offsets[:-1]])
    areas = np.diff(np.append(0.0, np.cumsum(np.abs(samples - level)))[waveforms.offsets])
    return np.asarray(np.floor(np.log(areas + 1e-30) / np.log(_BIN_FACTOR)))
