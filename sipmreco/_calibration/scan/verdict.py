"""One channel's part of a scan's result: its settings, its record and its warnings."""

from typing import NamedTuple

import numpy as np

from sipmreco._calibration.result import Covariance, Parameter
from sipmreco._calibration.scan.channel_scan import ChannelScan
from sipmreco._calibration.scan.finding import CHANGING_SHAPE, Finding
from sipmreco._calibration.scan.limits import Lender, Limit, borrowed_limit
from sipmreco._calibration.scan.linear_model import LinearModel, Prior
from sipmreco._calibration.scan.settings_file import constants_at
from sipmreco._hooks.settings_base import Tables
from sipmreco._messages import Message
from sipmreco._physics.jit import Marks
from sipmreco._settings.merging import merge

_UNSUPPORTED_SHIFT = 0.1
"""An overvoltage or a template is seldom so far off."""
_USUAL_REACH = 1 / 3
"""The limit of a flawless scan may lie at this share of its brightest flashes, if those are few."""


class Verdict(NamedTuple):
    """What is written and told of one channel."""

    tables: Tables
    parameters: list[Parameter]
    covariance: Covariance | None
    record: Tables
    warnings: list[str]


def judge(
    scan: ChannelScan, measured: Limit | None, lender: Lender | None, reference: str | None
) -> Verdict:
    """The verdict on a channel whose flashes have earned the `measured` limit, if any."""
    finding = scan.finding
    is_fitted = finding is not None and finding.fits
    linear = finding.linear if finding and is_fitted else _without_flashes(scan)
    limit = measured
    may_borrow = measured is None or (measured.reaches_top and not scan.is_suspect)
    if lender and scan.pooled and may_borrow:
        borrowed = borrowed_limit(scan, linear, lender)
        if measured is None or borrowed.photons > measured.photons:
            limit = borrowed

    record: Tables = dict(finding.record) if finding else {"not_fitted": _reason(scan)}
    warnings = _warnings(scan, limit, reference)
    if limit is None:
        return Verdict({}, [], None, record, warnings)
    record["checked_photons"] = limit.photons
    tables: Tables = {"sipm": {"checked_photons": limit.photons}}
    tables["sipm"]["checked_correction"] = limit.correction
    if not (is_fitted or scan.pooled):  # constants that fit nothing could only make things worse
        return Verdict(_with_given(scan, tables), [], None, record, warnings)

    free = finding.free if finding and is_fitted else _pooled_constants(scan)
    constants = constants_at(scan.space, linear, free, scan.prior, limit.moves)
    tables = merge(constants.tables, tables)
    if per_photon := scan.tables.get("energy", {}).get("per_photon"):
        # The energy scale was measured with the starting constants, and must keep its meaning.
        tables["energy"] = {"per_photon": per_photon / scan.space.faint_scale(linear.point)}
    return Verdict(
        _with_given(scan, tables), constants.parameters, constants.covariance, record, warnings
    )


def _falls_short(finding: Finding, limit: Limit) -> bool:
    """Whether the limit lies so far below the brightest flashes that the user should be told."""
    is_flawless = finding.is_exact and not finding.effects
    needed_photons = finding.most_photons[-1] * (_USUAL_REACH if is_flawless else 1.0)
    return not limit.reaches_top and bool(limit.photons < needed_photons)


def _without_flashes(scan: ChannelScan) -> LinearModel:
    """The linear model at the constants that the other channels suggest."""
    space = scan.space
    nothing = np.zeros((0, len(space.start)))
    blank = Prior.blank(len(space.start))
    linear = LinearModel(space.start, space.limits, blank, nothing, np.zeros(0), nothing)
    return linear._replace(point=linear.best(_pooled_constants(scan), scan.prior).point)


def _pooled_constants(scan: ChannelScan) -> Marks:
    """Which constants a channel takes from the others."""
    return scan.space.always_free | (scan.pooled.effects if scan.pooled else False)


def _with_given(scan: ChannelScan, tables: Tables) -> Tables:
    """With the starting sensor, so that the file describes a whole one."""
    tables = tables | {"sipm": merge(scan.space.given["sipm"], tables["sipm"], "sipm")}
    return {name: table for name, table in tables.items() if table}


def _reason(scan: ChannelScan) -> str:
    return str(scan.failure or "the runs do not hold it")


def _warnings(scan: ChannelScan, limit: Limit | None, reference: str | None) -> list[str]:
    finding = scan.finding
    if limit is None:
        return [Message(scan.failure or _reason(scan), ". Its constants stay as they were")]
    flagged = f"light beyond {limit.photons:.3g} photons will be flagged UNCHECKED"
    if finding is None and scan.odd_scale != 1:
        return [
            f"its energy for a photon is {scan.odd_scale:.2g} times the others'. Another bias may "
            f"be the cause, so {flagged}; `calibrate spe` would tell"
        ]
    if finding is None:
        pooled = f". It gets the other channels' constants, and {flagged}"
        return [Message(scan.failure, pooled)] if scan.failure and scan.is_suspect else []
    warnings: list[str] = []
    if not finding.is_whole:
        kept = "It gets the others' constants" if scan.pooled else "The constants stay as they were"
        used = "Only the dim flashes were fitted" if finding.fits else kept
        warnings.append(Message(_misfit(finding, reference), f". {used}, and {flagged}"))
    elif _falls_short(finding, limit):
        warnings.append(
            f"the scan leaves the count of its brightest flashes in doubt, so {flagged}"
        )
    elif not finding.is_exact:
        chi2 = f"a chi2 of {finding.record['chi2']:.0f} for {finding.record['ndf']}"
        warnings.append(
            f"the fit leaves {chi2}: the set-up has a small effect that no setting describes. The "
            "errors have been widened for it"
        )
    if finding.fits and (bent := scan.space.bent(finding.linear.point)):
        warnings.append(
            f"the fit has moved {' and '.join(bent)} by over three times the error in the "
            "settings, perhaps to make up for uneven light or an echo. The scale of all counts "
            "may then be off; `calibrate spe` would tell"
        )
    if scan.reference_fault:
        warnings.append(Message(scan.reference_fault, ", so only the pulse shapes were used"))
    return warnings + _scale_doubts(scan, finding)


def _misfit(finding: Finding, reference: str | None) -> str:
    undescribed = ", or the set-up has an effect that no setting describes"
    if not finding.has_reference:
        return Message(
            "no constants give all flashes one pulse shape: ", CHANGING_SHAPE, undescribed
        )
    return (
        f"no constants make the count proportional to {reference} throughout: the reference has an "
        f"offset or saturates{undescribed}"
    )


def _scale_doubts(scan: ChannelScan, finding: Finding) -> list[str]:
    """Where the shapes were given up, the reference alone has set the size of a p.e."""
    moved = 1 / scan.space.faint_scale(finding.linear.point) - 1
    if finding.uses_shapes or scan.pooled or not finding.fits or abs(moved) <= _UNSUPPORTED_SHIFT:
        return []
    return [
        f"without the pulse shapes, the reference alone has moved the size of a p.e. by "
        f"{moved:+.0%}. The counts are proportional to the light, but their scale may be off by as "
        "much; check the sensor's capacitances, and the source"
    ]
