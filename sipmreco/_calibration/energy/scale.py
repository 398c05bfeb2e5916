"""One channel's energy for a photon, from its spectrum."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from sipmreco._calibration.energy.counting import ChannelCounts
from sipmreco._calibration.energy.lines import Line, assign_lines
from sipmreco._calibration.energy.mip import Mip, Shape, find_mip
from sipmreco._calibration.energy.photopeaks import Peak, find_photopeaks
from sipmreco._calibration.energy.reference import Gammas, Mips
from sipmreco._calibration.result import NotMeasurableError, Parameter
from sipmreco._messages import Command, Message

_FWHM_PER_SIGMA = 2.3548
_MOST_BENDING = 0.25
"""Wrong constants may bend the counts by so much between no light and the highest line."""
_PROPORTIONAL = 0.015
"""Lines that differ by less are not warned of."""
_MOST_UNCHECKED = 0.5
_MOST_SHIFT_SIGMAS = 0.25
_MISFIT = 0.03
_LARGE_ERROR = 0.03
_LARGEST_ERROR = 0.1


class Scale(NamedTuple):
    """What one channel's spectrum gives."""

    per_photon: float
    error: float
    parameters: list[Parameter]
    """Beside the scale."""
    warnings: list[str]
    fitted: dict[str, Peak | Mip]
    """Each peak by its name."""


def measure_scale(
    counts: ChannelCounts, reference: Gammas | Mips, shape: Shape | None = None
) -> Scale:
    """The scale, or a `NotMeasurableError`. `shape` is that of the MIPs in other channels."""
    try:
        if isinstance(reference, Gammas):
            scale = _from_lines(counts, reference)
        else:
            scale = _from_mips(counts, reference, shape)
    except NotMeasurableError as error:
        n_flagged = counts.n_events - counts.usable.n_events
        if error.name == "flagged" or n_flagged < 0.02 * counts.n_events:
            raise
        flagged = f"{n_flagged} of its {counts.n_events} counts are flagged"
        flagged += f", most of them {counts.commonest_flag()}"
        if n_flagged > 0.9 * counts.n_events:
            raise NotMeasurableError("flagged", flagged) from None
        raise NotMeasurableError(error.name, Message(error, f" ({flagged})")) from None
    relative_error = scale.error / scale.per_photon
    imprecise = f"its scale is known only to {relative_error:.1%}; record more events"
    if not relative_error < _LARGEST_ERROR:
        raise NotMeasurableError("imprecise", imprecise)
    if relative_error > _LARGE_ERROR and not scale.warnings:
        scale.warnings.append(imprecise)
    return scale


def _from_lines(counts: ChannelCounts, gammas: Gammas) -> Scale:
    """The scale from the gamma lines that no flag cuts, with any doubts about them."""
    tolerance = _MOST_BENDING * (1 - gammas.energies[0] / gammas.energies[-1])
    # A clipped count is of no use in a fit, but it shows that the spectrum goes on.
    peaks = [peak.within(counts.counted) for peak in find_photopeaks(counts.usable)]
    lines = assign_lines(peaks, gammas.energies, tolerance, gammas.near)
    names = {line.energy: f"{line.energy:g} {gammas.unit}" for line in lines}
    cuts = {line.energy: _cut_by_flags(counts, line.peak) for line in lines}
    whole = [line for line in lines if not cuts[line.energy]]
    if not whole:
        first = lines[0].energy
        raise NotMeasurableError("flagged", f"the line at {names[first]} {cuts[first]}")
    # A line beyond the scan's limit may be bent, so it is compared but does not set the scale.
    checked = [line for line in whole if not _is_unchecked(counts, line.peak)]
    used = checked or whole[:1]
    per_photon, error = _mean_scale(counts, used)

    warnings = []
    for line in lines:
        name = f"the line at {names[line.energy]}"
        if cuts[line.energy]:
            warnings.append(f"{name} {cuts[line.energy]}; it does not set the scale")
        elif line.peak.misfit > _MISFIT:
            warnings.append(f"{name} is not a Gaussian on a continuum; look at the picture")
    if len(lines) == 1 and lines[0].peak.begins_the_spectrum and gammas.near is None:
        warnings.append(
            "nothing lies below its only line, which could thus be a Compton edge just above the "
            "threshold; lower that, or give a second line"
        )
    if not checked:
        warnings.append(_beyond_the_scan(f"the line at {names[used[0].energy]}"))
    warnings += _out_of_proportion(whole, names)
    parameters = [one for line in lines for one in _line_parameters(line, per_photon, len(lines))]
    fitted: dict[str, Peak | Mip] = {names[line.energy]: line.peak for line in lines}
    return Scale(per_photon, error, parameters, warnings, fitted)


def _mean_scale(counts: ChannelCounts, lines: Sequence[Line]) -> tuple[float, float]:
    """The weighted mean, and its error. That grows where the lines disagree."""
    scales = np.array([line.energy / line.position for line in lines])
    errors = scales * [_relative_error(counts, line.peak) for line in lines]
    weights = errors**-2.0
    mean = float(np.average(scales, weights=weights))
    chi2_ndf = weights @ (scales - mean) ** 2 / max(1, len(lines) - 1)
    return mean, float(np.sqrt(max(1, chi2_ndf) / weights.sum()))


def _out_of_proportion(lines: Sequence[Line], names: dict[float, str]) -> Iterator[str]:
    """A warning for the line that departs most from the lowest."""
    lowest, *others = lines
    departures = {}
    for line in others:
        departure = (line.position / line.energy) / (lowest.position / lowest.energy) - 1
        error = np.hypot(line.error / line.position, lowest.error / lowest.position)
        if abs(departure) > max(_PROPORTIONAL, 3 * error):
            departures[line.energy] = departure
    if departures:
        worst = max(departures, key=lambda energy: abs(departures[energy]))
        yield Message(
            f"the lines are not proportional: {names[worst]} is {departures[worst]:+.1%} off, "
            f"compared with {names[lowest.energy]}; unless the scintillator does that, run ",
            Command("calibrate scan"),
            " first",
        )


def _line_parameters(line: Line, per_photon: float, n_lines: int) -> Iterator[Parameter]:
    """A line's position and width; with several lines, also how far it lies off the scale."""
    name = f"{line.energy:g}"
    yield Parameter(f"photons_{name}", line.position, line.error, "photons")
    percent = 100 / line.position
    fwhm_error = _FWHM_PER_SIGMA * line.peak.sigma_error
    yield Parameter(
        f"fwhm_{name}", percent * _FWHM_PER_SIGMA * line.sigma, percent * fwhm_error, "%"
    )
    if n_lines > 1:
        deviation = 100 * (per_photon * line.position / line.energy - 1)
        yield Parameter(f"deviation_{name}", deviation, percent * line.error, "%")


def _from_mips(counts: ChannelCounts, mips: Mips, shape: Shape | None) -> Scale:
    """The scale from the most probable value of the Landau peak, with any doubts about it."""
    mip = find_mip(counts.usable, shape)
    if cut := _cut_by_flags(counts, mip):
        raise NotMeasurableError("flagged", f"its peak {cut}")
    warnings = []
    if mip.misfit > _MISFIT:
        warnings.append("its peak does not quite have Landau's shape; look at the picture")
    if not mip.shows_tail:
        warnings.append(
            "its peak shows too little of a tail to rule out an LED or dark counts; the scale "
            "holds if it is that of the particles"
        )
    if mip.may_be_threshold:
        warnings.append(
            "a falling spectrum above a threshold fits its peak as well; look at the picture"
        )
    dim = (-np.inf, mip.curve_x[0])
    if mip.dark is None and counts.usable.events_between(*dim) > mip.events / 4:
        warnings.append(
            f"its dimmest events hold {counts.usable.mean_between(*dim):.2g} photons, not zero; if "
            "these are dark counts, they are in the MIP too, and the scale is too low"
        )
    if _is_unchecked(counts, mip):
        warnings.append(_beyond_the_scan("its peak"))
    percent = 100 / mip.position
    parameters = [
        Parameter("mip_photons", mip.position, mip.error, "photons"),
        Parameter(
            "landau_width", percent * mip.landau_width, percent * mip.landau_width_error, "%"
        ),
        Parameter("sigma", percent * mip.sigma, percent * mip.sigma_error, "%"),
    ]
    if mip.dark:
        parameters.append(Parameter("dark_photons", *mip.dark, "photons"))
    per_photon = mips.energy / mip.position
    error = per_photon * _relative_error(counts, mip)
    return Scale(per_photon, error, parameters, warnings, {"MIP": mip})


def _beyond_the_scan(peak: str) -> str:
    return Message(
        f"{peak} is flagged UNCHECKED, so the scale may not hold for dimmer light; run ",
        Command("calibrate scan"),
        " on light that is as bright",
    )


def _window(peak: Peak | Mip) -> tuple[float, float]:
    return peak.curve_x[0], peak.curve_x[-1]


def _is_unchecked(counts: ChannelCounts, peak: Peak | Mip) -> bool:
    core = (peak.position - 2 * peak.sigma, peak.position + 2 * peak.sigma)
    n_usable = counts.usable.events_between(*core)
    return counts.unchecked.events_between(*core) > _MOST_UNCHECKED * n_usable


def _shift_by_flags(counts: ChannelCounts, peak: Peak | Mip) -> float:
    """By how many photons the flagged counts would move the mean around the peak."""
    window = _window(peak)
    return abs(counts.counted.mean_between(*window) - counts.usable.mean_between(*window))


def _relative_error(counts: ChannelCounts, peak: Peak | Mip) -> float:
    return float(np.hypot(peak.error, _shift_by_flags(counts, peak)) / peak.position)


def _cut_by_flags(counts: ChannelCounts, peak: Peak | Mip) -> str:
    """Says so if a flag takes away one side of the peak, as CLIPPED does."""
    if _shift_by_flags(counts, peak) < max(_MOST_SHIFT_SIGMAS * peak.sigma, 2 * peak.error):
        return ""
    return f"is cut by counts that are flagged {counts.commonest_flag(*_window(peak))}"
