"""One channel in a scan: its first fit, and its fit in the light of the other channels."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

from sipmreco._calibration.loading import Piece
from sipmreco._calibration.result import NotMeasurableError
from sipmreco._calibration.scan.constants_fit import fit_constants
from sipmreco._calibration.scan.evidence import Problem
from sipmreco._calibration.scan.finding import Finding, finding_of
from sipmreco._calibration.scan.flashes import Counts, Flashes
from sipmreco._calibration.scan.hypotheses import best_outcome, outcome_of
from sipmreco._calibration.scan.inputs import REFERENCE, Known
from sipmreco._calibration.scan.linear_model import Prior
from sipmreco._calibration.scan.reference import GammaLines, Monitor, Reference
from sipmreco._calibration.scan.space import Space
from sipmreco._calibration.trials import channel_tables
from sipmreco._errors import InputError, SettingsError
from sipmreco._hooks.settings_base import Tables
from sipmreco._messages import Message, Setting
from sipmreco._physics.jit import Marks
from sipmreco._settings.detectors import make_detector

LACK_OF_LIGHT = ("too_few", "too_dim", "one_brightness", "too_short")
"""These failures say nothing against a channel. It has only not seen the light that a fit needs."""


class Pooled(NamedTuple):
    """What the other channels and a beam say of one channel's constants."""

    prior: Prior
    """If no channel has an effect beyond those that have been demanded. This is for the fit."""
    cautious: Prior
    """If they may have any effect. This is for the limits."""
    effects: Marks
    """Those that the channels of its type have demanded."""


@dataclasses.dataclass
class ChannelScan:
    """How far the scan of one channel has got."""

    tables: Tables
    """Its settings, as those of a run that has no other channel."""
    space: Space
    flashes: Flashes | None = None
    counts: Counts | None = None
    """Only a scan with a reference needs them."""
    finding: Finding | None = None
    failure: NotMeasurableError | None = None
    """Why there is no finding."""
    reference_fault: NotMeasurableError | None = None
    """Why the shapes alone were used, though there is a reference."""
    pooled: Pooled | None = None
    """None if there are no other channels that it agrees with."""
    odd_scale: float = 1.0
    """Its energy for a photon over the others', if it stands out so that its bias is in doubt."""

    @property
    def prior(self) -> Prior:
        """All that is known of the constants, but for the channel's flashes."""
        return self.pooled.prior if self.pooled else self.space.prior

    @property
    def cautious_prior(self) -> Prior:
        """The same, with no effect ruled out merely because nothing has demanded it."""
        return self.pooled.cautious if self.pooled else self.space.prior

    @property
    def is_suspect(self) -> bool:
        """Whether the channel has shown light that no constants describe."""
        if self.finding:
            return not self.finding.is_whole
        return self.failure is not None and self.failure.name not in LACK_OF_LIGHT


def without_light(tables: Tables, highest_v: float = 1.0) -> ChannelScan:
    """The scan of a channel with these settings, before any flash has been looked at."""
    return ChannelScan(tables, Space(channel_tables(tables, None), highest_v))


def saturates(tables: Tables) -> bool:
    """Whether the channel of these settings is alive, and has a sensor that a scan can fit."""
    if tables.get("input", {}).get("dead"):
        return False
    return make_detector(channel_tables(tables, None))[0].sensor.saturates


def nothing_to_fit() -> SettingsError:
    """The error for a run in which no channel `saturates`."""
    advice = Setting("sipm.type", "TYPE")
    return SettingsError(Message("a sensor that never saturates has nothing to fit: give ", advice))


def with_flashes(pieces: Sequence[Piece], is_only: bool) -> ChannelScan:
    """Begin a channel's scan. Unless it `is_only` one, bad waveforms only make it fail."""
    scan = without_light(pieces[0].tables)
    try:
        scan.flashes = Flashes(pieces)
    except InputError as error:
        if is_only:
            raise
        scan.failure = NotMeasurableError("bad_waveforms", str(error))
    return scan


def fit_alone(scan: ChannelScan, known: Known, has_beam: bool) -> None:
    """Fit one channel by itself."""
    if scan.flashes is None:
        return
    try:
        if known.reference:
            scan.counts = scan.flashes.all_counts()
        reference = None if has_beam else _reference(scan, known)
        outcome = best_outcome(Problem(scan.flashes, scan.space, reference, has_beam))
        scan.finding = finding_of(outcome)
    except NotMeasurableError as error:
        scan.failure = error.with_traceback(None)  # which would hold on to the samples


def _reference(scan: ChannelScan, known: Known) -> Reference | None:
    if scan.counts is None or scan.flashes is None or known.reference is None:
        return None
    try:
        if known.lines:
            return GammaLines(known.lines, scan.counts)
        return Monitor(known.reference, scan.flashes.labels(REFERENCE), scan.counts)
    except NotMeasurableError as error:
        scan.reference_fault = error.with_traceback(None)
        return None


def refit(scan: ChannelScan) -> None:
    """Fit a channel anew with what the others say, and with the effects that any has demanded."""
    first = scan.finding
    if first is None or not first.fits or scan.pooled is None:
        return
    free = first.free | scan.pooled.effects
    start = first.linear.best(free, scan.prior).point
    try:
        again = finding_of(outcome_of(fit_constants(first.problem, free, start, scan.prior)))
    except NotMeasurableError as error:
        # With better constants, the flashes of a channel may turn out to be too dim after all.
        scan.finding = None
        scan.failure = error.with_traceback(None)
        return
    if again.fits:
        scan.finding = again
    else:
        scan.pooled = None
