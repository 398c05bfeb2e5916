"""`calibrate scan`: from the inputs to the constants and limits of every channel."""

import dataclasses
from collections.abc import Mapping, Sequence

import numpy as np

from sipmreco._calibration.by_channel import SortedRun, Workers, tables_of_channel
from sipmreco._calibration.result import Calibration, about_channel, drawn_panels
from sipmreco._calibration.scan.beam import beam_of
from sipmreco._calibration.scan.channel_scan import (
    ChannelScan,
    fit_alone,
    nothing_to_fit,
    refit,
    saturates,
    with_flashes,
    without_light,
)
from sipmreco._calibration.scan.inputs import REFERENCE, Known, Numbers, parse_known, read_scan
from sipmreco._calibration.scan.limits import lenders_by_kind, measured_limit
from sipmreco._calibration.scan.reference import has_steps
from sipmreco._calibration.scan.space import Space
from sipmreco._calibration.scan.type_constants import Pooling, mark_odd_scales, pool_channels
from sipmreco._calibration.scan.verdict import Verdict, judge
from sipmreco._errors import SettingsError
from sipmreco._hooks.settings_base import Tables

_ANY_OTHER = -1
"""The number that stands for every channel that neither the runs nor the settings name."""


def calibrate_scan(
    paths: Sequence[str],
    tables: Tables,
    reference: str | None = None,
    channel: int | None = None,
    *,
    lines: Numbers | None = None,
    energies: Numbers | None = None,
    gains: Numbers | None = None,
    workers: Workers | None = None,
) -> Calibration:
    """Fit each channel to one pulse shape at all brightnesses, and to any reference."""
    workers = workers or Workers()
    known = parse_known(reference, lines, energies, gains)
    whole_run = read_scan(paths, tables, known)
    run = whole_run.only(channel)
    pieces = {number: some for number, some in run.pieces.items() if saturates(some[0].tables)}
    if not pieces:
        raise nothing_to_fit()
    has_beam = len(pieces) > 1 and _has_beam(run, known)

    is_only = len(pieces) == 1
    scans = workers.map(lambda _, some: with_flashes(some, is_only), pieces)
    # The channels can share an amplifier's compression only if they measure it at one voltage.
    highest_v = max((scan.flashes.highest_v for scan in scans.values() if scan.flashes), default=1)
    for scan in scans.values():
        scan.space = Space(scan.space.given, highest_v)
    workers.map(lambda _, scan: fit_alone(scan, known, has_beam), scans)
    if failures := _failures(scans, is_only):
        return Calibration(kind="scan", failures=failures)
    if len(run.pieces) > 1:
        scans |= _unseen_channels(run, scans, highest_v)
    mark_odd_scales(scans)
    pooling = _share(scans, run, has_beam, workers)

    limits = {number: measured_limit(scan) for number, scan in scans.items()}
    lenders = lenders_by_kind(scans, limits, pooling.apart)
    verdicts = {
        number: judge(scan, limits[number], lenders.get(scan.space.kind), known.reference)
        for number, scan in scans.items()
    }
    if len(run.pieces) > 1:
        return _of_many(scans, verdicts, pooling, run, known, has_beam)
    (number,) = verdicts
    has_a_table = "sipm" in run.tables.get("channels", {}).get(str(number), {})
    is_one_of_many = len(whole_run.pieces) > 1 or has_a_table
    verdict = verdicts[number]
    finding = scans[number].finding
    for_channel = {"channels": {str(number): verdict.tables}, **run.numbering}
    return Calibration(
        kind="scan",
        parameters=verdict.parameters,
        covariance=verdict.covariance,
        warnings=verdict.warnings,
        settings=for_channel if is_one_of_many else verdict.tables,
        record={**_known_record(known), **verdict.record},
        panels=finding.panels if finding else (),
    )


def _has_beam(run: SortedRun, known: Known) -> bool:
    """Whether the reference holds only for the sum of the channels. A beam has a few energies."""
    if known.branch is None:
        return bool(known.energies)
    pieces = [piece for of_channel in run.pieces.values() for piece in of_channel]
    values = np.concatenate([piece.waveforms.branches[REFERENCE] for piece in pieces])
    return has_steps(values, n_events=len(values) / len(run.pieces))


def _failures(scans: Mapping[int, ChannelScan], is_only: bool) -> dict[str, str]:
    """A scan fails if no channel could be fitted, or if none could use the reference."""
    fitted = {number: scan for number, scan in scans.items() if scan.finding}
    if fitted:
        errors = {number: scan.reference_fault for number, scan in fitted.items()}
    else:
        errors = {number: scan.failure for number, scan in scans.items()}
    if not all(errors.values()):
        return {}
    return {
        error.name: about_channel(None if is_only else number, error)
        for number, error in reversed(errors.items())
        if error
    }


def _unseen_channels(
    run: SortedRun, scans: Mapping[int, ChannelScan], highest_v: float
) -> dict[int, ChannelScan]:
    """The channels that the runs do not hold, as far as they are of a kind that has been fitted."""
    kinds = {scan.space.kind for scan in scans.values() if scan.finding and scan.finding.is_whole}
    named = [int(key) for key in run.tables.get("channels", {}) if str(key).isdigit()]
    unseen = {}
    is_uniform = len({scan.space.kind for scan in scans.values()}) == 1
    for number in [*named, _ANY_OTHER]:
        tables = tables_of_channel(run.tables, number)
        is_dead = tables.get("input", {}).get("dead")
        if number in scans or is_dead:
            continue
        try:
            scan = without_light(tables, highest_v) if saturates(tables) else None
        except SettingsError:  # the shared tables need not be complete
            scan = None
        if scan and scan.space.kind in kinds:
            unseen[number] = scan
        else:
            is_uniform = False
    if not is_uniform:  # a channel of another kind would inherit the shared constants
        unseen.pop(_ANY_OTHER, None)
    return unseen


def _share(
    scans: Mapping[int, ChannelScan], run: SortedRun, has_beam: bool, workers: Workers
) -> Pooling:
    """Fit each channel again, with what the others and the beam say."""
    # A high-gain channel sees the same light as its partner, which must count once.
    of_channels = run.tables.get("channels", {})
    summed = {
        number: scan
        for number, scan in scans.items()
        if "low_gain_channel" not in of_channels.get(str(number), {}).get("input", {})
    }
    # Without shapes the first fit stays at its start, where the linear model is only rough.
    lacks_shapes = any(scan.finding and not scan.finding.uses_shapes for scan in scans.values())
    for _ in range(2 if has_beam and lacks_shapes else 1):
        pooling = pool_channels(scans, beam_of(summed) if has_beam else None)
        for number, scan in scans.items():
            scan.pooled = pooling.of_channels.get(number)
        informed = {number: scan for number, scan in scans.items() if scan.finding and scan.pooled}
        workers.map(lambda _, scan: refit(scan), informed)
    return pooling


def _known_record(known: Known) -> Tables:
    lists = {"lines": known.lines, "energies": known.energies, "gains": known.gains}
    return {"reference": known.branch, **{key: values or None for key, values in lists.items()}}


def _shared_tables(verdicts: Mapping[int, Verdict]) -> Tables:
    """The constants of any further channel. None are written that a known one would inherit."""
    if _ANY_OTHER not in verdicts:
        return {}
    shared = verdicts[_ANY_OTHER].tables
    is_overridden = all(
        table.keys() <= verdict.tables.get(name, {}).keys()
        for name, table in shared.items()
        for verdict in verdicts.values()
    )
    return shared if is_overridden else {}


def _of_many(
    scans: Mapping[int, ChannelScan],
    verdicts: Mapping[int, Verdict],
    pooling: Pooling,
    run: SortedRun,
    known: Known,
    has_beam: bool,
) -> Calibration:
    """The calibration of a run with several channels."""
    shared = _shared_tables(verdicts)
    verdicts = {number: verdicts[number] for number in sorted(verdicts) if number != _ANY_OTHER}
    findings = {number: finding for number in verdicts if (finding := scans[number].finding)}
    limits = [one.record["checked_photons"] for one in verdicts.values() if one.tables]
    record = {
        **_known_record(known),
        "fitted_channels": len(findings),
        "channels_with_pooled_constants": sum(
            bool(scans[number].pooled) for number in verdicts.keys() - findings.keys()
        ),
        "unlike_the_others": ", ".join(map(str, pooling.apart)) or None,
        "lowest_checked_photons": min(limits),
        "median_checked_photons": float(np.median(limits)),
        "channels": {number: verdict.record for number, verdict in verdicts.items()},
    }
    warnings = [
        about_channel(n, warning) for n, one in verdicts.items() for warning in one.warnings
    ]
    if has_beam and not pooling.uses_beam:
        warnings.insert(
            0,
            f"the sum of the channels could not be made proportional to {known.reference}, so only "
            "the pulse shapes were used. Either the detector itself is not linear, or under two "
            "levels are free of clipped and unresolved flashes",
        )
    of_channels = {str(number): one.tables for number, one in verdicts.items() if one.tables}
    suspects = [number for number, verdict in verdicts.items() if verdict.warnings]
    return Calibration(
        kind="scan",
        parameters=[
            dataclasses.replace(parameter, channel=number)
            for number, verdict in verdicts.items()
            for parameter in verdict.parameters
        ],
        warnings=warnings,
        settings={**shared, "channels": of_channels, **run.numbering},
        record=record,
        panels=drawn_panels({n: finding.panels for n, finding in findings.items()}, suspects),
    )
