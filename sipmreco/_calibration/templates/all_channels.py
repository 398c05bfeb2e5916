"""From the inputs to a template for each channel, as a calibration."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence

from sipmreco._calibration.by_channel import Workers, sort_by_channel
from sipmreco._calibration.loading import Piece, read_pieces
from sipmreco._calibration.result import (
    Calibration,
    DeadChannelError,
    NotMeasurableError,
    Panel,
    Parameter,
    about_channel,
    drawn_panels,
)
from sipmreco._calibration.templates.borrowing import Lender, Moments, borrow, moments_of
from sipmreco._calibration.templates.channel_run import ChannelResult, ChannelRun, open_run
from sipmreco._calibration.templates.settings_file import template_readout, whole_settings
from sipmreco._calibration.trials import channel_tables
from sipmreco._hooks.settings_base import Tables
from sipmreco._messages import Message
from sipmreco._settings.merging import merge
from sipmreco._settings.sensors import complete_sensor

_MOST_SAMPLES = 2**27


@dataclasses.dataclass
class Attempt:
    """How far the measurement of one channel got."""

    sipm: Tables
    """The channel's sensor, as it was given."""
    panels: list[Panel] = dataclasses.field(default_factory=list)
    polarity: str | None = None
    sample_ns: float = 1.0
    moments: Moments | None = None
    result: ChannelResult | None = None
    failure: NotMeasurableError | None = None


Attempts = Mapping[int | None, Attempt]
"""By channel. None is the one channel of a run without channel numbers."""
Measure = Callable[[ChannelRun, list[Panel]], ChannelResult]
"""Measures a channel, and draws into the panels as far as it gets."""


def measure_channels(
    paths: Sequence[str], tables: Tables, measure: Measure, workers: Workers
) -> tuple[Attempts, Tables]:
    """Try to measure each channel. Also returns the settings, with those that the input carries."""
    run = sort_by_channel(read_pieces(paths, tables, max_samples=_MOST_SAMPLES))
    if run.tables.get("sipm") and not run.tables.get("channels"):
        complete_sensor(run.tables["sipm"])  # `reco` would refuse the output

    def attempt_channel(number: int, pieces: list[Piece]) -> Attempt:
        """Measure one channel. A failure is kept in the result, so that the others go on."""
        attempt = Attempt(pieces[0].tables.get("sipm", {}))
        try:
            channel = open_run(pieces, channel_tables(tables, number)["readout"], attempt.panels)
            attempt.polarity = channel.polarity
            attempt.sample_ns = channel.sample_ns
            attempt.moments = moments_of(channel)
            attempt.result = measure(channel, attempt.panels)
        except NotMeasurableError as error:
            attempt.failure = error.with_traceback(None)  # which would hold on to the samples
        return attempt

    attempts = workers.map(attempt_channel, run.pieces)
    named = {number if run.is_numbered else None: one for number, one in attempts.items()}
    return named, merge(run.tables, run.numbering)


def as_calibration(
    kind: str,
    attempts: Attempts,
    given: Tables,
    with_stored: Tables,
    sensors: Mapping[int | None, Tables] | None = None,
) -> Calibration:
    """Gather the channels' results. The calibration fails only if every channel has failed.

    `sensors` holds the keys of `[sipm]` that were measured, for some of the channels.
    """
    failed = {number: one.failure for number, one in attempts.items() if one.failure}
    panels = drawn_panels({number: one.panels for number, one in attempts.items()}, failed)
    lenders = [
        Lender(one.result.template_v, one.sample_ns, one.moments)
        for one in attempts.values()
        if one.result and one.moments
    ]
    if not lenders:
        failures = {error.name: about_channel(n, error) for n, error in reversed(failed.items())}
        return Calibration(kind=kind, failures=failures, panels=panels)

    found: dict[int | None, Tables] = {}
    records: dict[int | None, Tables] = {}
    parameters: list[Parameter] = []
    warnings: list[str] = []
    results = [one.result for one in attempts.values() if one.result]
    is_relative = any(result.readout.get("relative") for result in results)
    for number, attempt in attempts.items():
        if attempt.result:
            readout = template_readout(attempt.result.template_v, attempt.sample_ns)
            found[number] = {"readout": readout | attempt.result.readout}
            records[number] = attempt.result.record
            parameters += [
                dataclasses.replace(p, channel=number) for p in attempt.result.parameters
            ]
            warnings += [about_channel(number, warning) for warning in attempt.result.warnings]
        else:
            found[number], outcome = _without_a_fit(attempt, lenders, is_relative)
            records[number] = {"failure": str(attempt.failure)}
            warnings.append(about_channel(number, Message(failed[number], ". ", outcome)))
        if attempt.polarity:
            found[number]["input"] = {"polarity": attempt.polarity}
        if sensors and number in sensors and "readout" in found[number]:
            found[number] = merge({"sipm": sensors[number]}, found[number])

    settings = whole_settings(given, with_stored, found)
    if stride := with_stored.get("input", {}).get("board_stride"):
        settings = merge(settings, {"input": {"board_stride": stride}})
    is_numbered = None not in attempts
    return Calibration(
        kind=kind,
        parameters=parameters,
        covariance=None if is_numbered else results[0].covariance,
        warnings=warnings,
        settings=settings,
        record={"channels": records} if is_numbered else records[None],
        panels=panels,
    )


def _without_a_fit(
    attempt: Attempt, lenders: Sequence[Lender], is_relative: bool
) -> tuple[Tables, str]:
    """The settings of a channel whose fit has failed, and a sentence that explains them."""
    if isinstance(attempt.failure, DeadChannelError):
        return {"input": {"dead": True}}, "It is marked dead, so `reco` flags its rows"
    borrowed = borrow(lenders, attempt.moments)
    readout = template_readout(borrowed.template_v, borrowed.sample_ns)
    if borrowed.relative_error is None or is_relative:
        tables = {"readout": readout, "sipm": {"checked_photons": 0.0}}
        if is_relative:
            readout["relative"] = True
        return tables, "It gets the other channels' pulse, and `reco` flags its counts UNCHECKED"
    readout["errors"] = {"peak_v": borrowed.relative_error * readout["peak_v"]}
    return {"readout": readout}, (
        "The other channels' pulse fits its flashes, whose scatter gives its size to "
        f"{borrowed.relative_error:.0%}"
    )
