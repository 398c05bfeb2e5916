"""What a scan writes, and up to which brightness it vouches for the count."""

from collections.abc import Sequence

import numpy as np

from sipmreco._calibration.result import Calibration, Covariance, NotMeasurableError, Parameter
from sipmreco._calibration.scan.comparison import Comparison
from sipmreco._calibration.scan.constants import SCALE, Space, place_of
from sipmreco._calibration.scan.constants_fit import Problem, described
from sipmreco._calibration.scan.evidence import Outcome, best_outcome, shapes_agree
from sipmreco._calibration.scan.panels import panels
from sipmreco._calibration.scan.selection import Scan
from sipmreco._errors import SettingsError
from sipmreco._hooks.settings_base import Tables
from sipmreco._messages import Argument, Message, Setting
from sipmreco._physics.jit import Floats
from sipmreco._physics.quality import HARMLESS_SHARE
from sipmreco._settings.merging import merge

_BEYOND_CHECKED = 1.1
"""The limits lie this far above the brightest flash that was checked, so that its like pass."""
_UNSUPPORTED_SHIFT = 0.1
"""An overvoltage or a template is seldom so far off."""
_HOPELESS_SHARE = 0.15
"""Flashes that differ in this share of their light do not come from one source."""


def calibrate_scan(
    paths: Sequence[str], tables: Tables, reference: str | None = None, channel: int | None = None
) -> Calibration:
    """Fit the set-up to one pulse shape at all brightnesses, and to a light monitor."""
    scan = Scan(paths, tables, reference, channel)
    if not scan.channel.detector.sensor.saturates:
        raise SettingsError(
            Message(
                "a sensor that never saturates has nothing to fit: give ",
                Setting("sipm.type", "TYPE"),
            )
        )
    try:
        outcome = best_outcome(Problem(scan, Space(scan), Comparison.shape_pulls), reference)
    except NotMeasurableError as error:
        return Calibration(kind="scan", failures={error.name: str(error)})
    return _judged(outcome, reference)


def _judged(outcome: Outcome, reference: str | None) -> Calibration:
    """The calibration that an outcome gives: constants, limits, failures and warnings."""
    result = outcome.fit
    comparison = result.comparison
    channel = outcome.problem.scan.channel
    space = outcome.problem.space
    ndf = outcome.uses_shapes * comparison.shape_freedom - int(result.free.sum())
    ndf += bool(reference) * (len(comparison.groups) - 1)
    relative = result.minimum.covariance * max(1.0, result.chi2 / max(ndf, 1))
    parameters, covariance, tables = _constants(outcome, relative)
    checked = _checked_groups(outcome, reference)
    if not outcome.fits:  # constants that fit nothing could only make things worse
        parameters = []
        tables = {"sipm": {}, "readout": {}}
    seen = result.seen if outcome.fits else comparison.selection.seen(channel.detector)
    last = comparison.groups[checked - 1]
    limit = float(f"{_BEYOND_CHECKED * seen.photons[last].max():.3g}")
    ratio = float(f"{_BEYOND_CHECKED * (seen.photons / seen.charge_pe)[last].max():.3g}")
    tables["sipm"] |= {"checked_photons": limit, "checked_correction": ratio}
    tables["sipm"] = merge(channel.given["sipm"], tables["sipm"], "sipm")
    tables = {name: table for name, table in tables.items() if table}
    effects = [space.constants[i].name for i in np.flatnonzero(result.free & space.effects)]
    record = {
        "evidence": " and ".join(
            ["pulse shape"] * outcome.uses_shapes + ["monitor"] * bool(reference)
        ),
        "reference": reference,
        "shapes_agree": shapes_agree(result),
        "effects": ", ".join(effects * outcome.fits) or "none",
        "checked_photons": limit,
        "flashes": len(result.seen.photons),
        "left_out": described(result.left_out) or None,
        "dimmest_photons": comparison.photons[0],
        "brightest_photons": comparison.photons[-1],
        "chi2": result.chi2,
        "ndf": ndf,
    }
    for_channel = {"channels": {str(channel.number): tables}, **channel.numbering}
    return Calibration(
        kind="scan",
        parameters=parameters,
        covariance=covariance if outcome.fits else None,
        failures=_failures(outcome, np.sqrt(relative.diagonal())),
        warnings=_warnings(outcome, reference, checked, limit) + _scale_doubts(outcome),
        settings=for_channel if channel.is_one_of_many else tables,
        record=record,
        panels=panels(result, channel.detector, reference),
    )


def _constants(outcome: Outcome, relative: Floats) -> tuple[list[Parameter], Covariance, Tables]:
    """The parameters, their covariance and their settings; `relative` is that of the point."""
    space = outcome.problem.space
    point = outcome.fit.minimum.values
    free = outcome.fit.free
    values = space.values(point)
    tables = space.tables(point)
    slopes = (space.values(point + 1e-3 * space.steps) - values) / (1e-3 * space.steps)
    matrix = relative * np.outer(slopes, slopes)
    names = [constant.name for constant in space.constants]
    errors = np.sqrt(matrix.diagonal())
    shown = np.flatnonzero(free | ~space.effects)
    parameters = [
        Parameter(names[i], values[i], errors[i], space.constants[i].unit, free[i]) for i in shown
    ]
    covariance = Covariance(tuple(names[i] for i in shown), matrix[np.ix_(shown, shown)])
    if breakdown_v := tables["sipm"].get("breakdown_v"):
        parameters.append(Parameter("breakdown_v", breakdown_v, errors[SCALE], "V", free[SCALE]))
        names[SCALE] = "breakdown_v"
        signs = np.where(np.arange(len(names)) == SCALE, -1, 1)
        matrix = matrix * np.outer(signs, signs)
    for index in np.flatnonzero(free):
        table, key = place_of(tables[space.constants[index].table], names[index])
        table.setdefault("errors", {})[key] = float(errors[index])
    fitted = [names[index] for index in np.flatnonzero(free)]
    tables["sipm"]["covariance"] = Covariance(tuple(names), matrix).table(fitted)
    return parameters, covariance, tables


def _checked_groups(outcome: Outcome, reference: str | None) -> int:
    """How many groups, from the dimmest on, count right within `HARMLESS_SHARE` of that one."""
    if not outcome.fits:
        return 1
    if reference is None:
        _, shifts, errors = outcome.doubts
        doubts = np.maximum(errors, np.abs(shifts) - errors)
    else:
        ratios = outcome.fit.comparison.linearity(outcome.fit.seen)[0]
        doubts = np.abs(ratios / np.median(ratios[:2]) - 1)
    if reference is None and np.isfinite(outcome.problem.most_pe) and len(doubts) > 2:
        doubts = doubts[:-1]  # the model is known to fail next, and may have been bent to reach it
    return max(1, int(np.argmax(np.append(doubts, np.inf) > HARMLESS_SHARE)))


def _failures(outcome: Outcome, errors: Floats) -> dict[str, str]:
    space = outcome.problem.space
    if not outcome.fits:
        dimmest, second = outcome.fit.comparison.shapes(outcome.fit.seen)[0][:2]
        is_hopeless = outcome.uses_shapes and np.abs(second - dimmest).sum() / 2 > _HOPELESS_SHARE
        reason = "the pulse shapes differ too much between brightnesses, even dim ones"
        return {"shapes_differ": reason} if is_hopeless else {}
    if np.isfinite(outcome.problem.most_pe):
        return {}
    fitted = space.always_free
    if not np.all((errors < space.largest_errors)[fitted]):
        shares = " and ".join(f"{error:.0%}" for error in np.minimum(errors[fitted], 9.99))
        return {
            "unconstrained": f"the scan cannot constrain {space.subject} (errors of {shares}); "
            "it needs brighter or longer flashes, or more levels"
        }
    if np.abs(outcome.fit.minimum.values - space.limits)[:, fitted].min() < 0.01:
        return {"at_limit": "the fit ran far from its start: check the scale and the sensor"}
    return {}


def _warnings(outcome: Outcome, reference: str | None, checked: int, limit: float) -> list[str]:
    flagged = f"light beyond {limit:.3g} photons will be flagged UNCHECKED"
    if outcome.fits and np.isinf(outcome.problem.most_pe):
        if checked == len(outcome.fit.comparison.groups):
            return []
        return [f"the scan leaves the count of its brightest flashes in doubt, so {flagged}"]
    cause = (
        f"no constants make the count proportional to '{reference}' throughout: the monitor has "
        "an offset or saturates"
        if reference
        else "no constants give all flashes one pulse shape: the source's shape changes with "
        "brightness (then use " + Message(Argument("reference"), " with a light monitor)")
    )
    used = "Only the dim flashes were fitted" if outcome.fits else "The constants stay as they were"
    return [
        cause + f", or the set-up has an effect that no setting describes. {used}, and {flagged}"
    ]


def _scale_doubts(outcome: Outcome) -> list[str]:
    """The first constant sets the size of a p.e., and so the scale of all counts."""
    moved = float(np.expm1(outcome.fit.minimum.values[SCALE]))
    if outcome.uses_shapes or not outcome.fits or abs(moved) <= _UNSUPPORTED_SHIFT:
        return []
    return [
        f"the pulse shapes do not agree, and the monitor alone has moved the size of a p.e. by "
        f"{moved:+.0%}. The counts are proportional to the light, but their scale may be off by as "
        "much; check the sensor's capacitances, and the source"
    ]
