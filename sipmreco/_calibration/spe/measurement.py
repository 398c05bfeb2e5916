"""One channel's low-light run, from its waveforms to its template."""

import math
from dataclasses import dataclass, replace

import numpy as np

from sipmreco._calibration.result import NotMeasurableError, Panel, Series
from sipmreco._calibration.spe.clean_pulses import clean_pulses, empty_waveforms, peak_numbers
from sipmreco._calibration.spe.gates import Gated, best_gate, histogram_range
from sipmreco._calibration.spe.spectrum import Spectrum, fit_spectrum
from sipmreco._calibration.templates.channel_run import ChannelRun, template_panel
from sipmreco._calibration.templates.check import check_template
from sipmreco._calibration.templates.tail import PulseTemplate, make_template
from sipmreco._calibration.traces.dark_samples import short_pulse_model
from sipmreco._calibration.traces.fixed_pattern import measure_pattern
from sipmreco._calibration.traces.summary import Summary, summarise
from sipmreco._hooks.settings_base import Tables
from sipmreco._physics.jit import Floats
from sipmreco._survey.noise import thinned

FEWEST_WAVEFORMS = 100
_PATTERN_SAMPLES = 2**20
_ROUGH_GAIN = 0.0125
"""With this as its error, a gain is rarely 3 % off."""
_ROUGHEST_GAIN = 0.1
_LEAST_NOISE = 0.15
_HIGH_PULSE = 50
"""These two are in steps of the digitizer. Rounding biases a lower pulse in less noise."""


@dataclass(frozen=True)
class Measured:
    """What one channel's run gave."""

    spectrum: Spectrum
    template: PulseTemplate
    record: Tables
    warnings: list[str]


def measure_spe(run: ChannelRun, panels: list[Panel]) -> Measured:
    """Fit the spectrum, average the pulses of its peaks, and try the template on the run.

    Raises `NotMeasurableError`; `panels` then holds the pictures of as much as was reached.
    """
    summary = run.summary
    if len(summary.traces) < FEWEST_WAVEFORMS:
        reason = f"{len(summary.traces)} usable waveforms are too few; record a thousand or more"
        raise NotMeasurableError("few_events", reason)
    gated, spectrum = _gate_and_spectrum(summary, panels)
    pattern, n_in_pattern = _pattern_of_empty_events(summary, spectrum)
    if pattern is not None:
        summary = summarise(replace(summary.traces, pattern=pattern))
        gated, spectrum = _gate_and_spectrum(summary, panels)

    charges_pe = np.where(summary.traces.is_clipped, np.nan, spectrum.charges_pe)
    pulses, highest_pe = clean_pulses(summary, charges_pe, n_in_pattern)
    template = make_template(pulses)
    panels[1] = template_panel(template, run.sample_ns, "one p.e. / counts")
    doubts = template.doubts()

    signals = run.summary.traces.signals
    step = run.summary.traces.step
    if (
        signals.std(axis=0).min() < _LEAST_NOISE * step
        and max(template.values) < _HIGH_PULSE * step
    ):
        doubts.append(
            "there is too little noise to average out the rounding, which biases the gain"
        )
    if pattern is not None:
        # Whole steps, since the reconstruction takes its least noise from the digitizer's step.
        signals -= summary.traces.sign * step * np.rint(pattern / step)

    flash = summary.flash
    onset = min(flash.start, flash.surroundings()[0] + template.first)
    arrivals = onset - flash.width - 1, max(flash.top + flash.width, gated.gate[1])
    numbers = peak_numbers(charges_pe)
    check = check_template(signals, run.sample_ns, template.values, numbers, numbers >= 1, arrivals)
    doubts += check.doubts()
    # Where the run's own peaks miss the whole numbers, the gain is at least so uncertain.
    missed = abs(check.ratio - 1) * template.area
    template = replace(template, area_error=math.hypot(template.area_error, missed))
    doubts += _doubts(spectrum, template)
    record = {
        "polarity": run.polarity,
        "waveforms": len(signals),
        "gate_samples": list(gated.gate),
        "resolution_pe": spectrum.resolution_pe,
        "chi2": spectrum.chi2,
        "ndf": spectrum.ndf,
        "template_pulses": len(pulses.each),
        "template_up_to_pe": highest_pe,
    }
    return Measured(spectrum, template, record | check.record(), doubts)


def _gate_and_spectrum(summary: Summary, panels: list[Panel]) -> tuple[Gated, Spectrum]:
    """The best gate and its spectrum. The spectrum becomes the first panel, fitted or not."""
    gated = best_gate(summary)
    counts, edges = np.histogram(gated.charges, 150, histogram_range(gated.charges))
    raw = Series("", (edges[:-1] + edges[1:]) / 2, counts, style="steps")
    panels[:-1] = [Panel("gated sum / counts", "events", [raw])]
    spectrum = fit_spectrum(gated, summary.traces.is_clipped)
    panels[0] = _spectrum_panel(spectrum)
    return gated, spectrum


def _pattern_of_empty_events(summary: Summary, spectrum: Spectrum) -> tuple[Floats | None, float]:
    """What the pulser adds to every waveform, in raw counts, and how many it is the mean of.

    The empty events serve as a pedestal run. The pattern's variance goes as one over that number.
    So without a pattern, whose subtraction then adds no noise, this gives None and infinity.
    """
    empty = empty_waveforms(summary, spectrum.charges_pe)
    if len(empty) < FEWEST_WAVEFORMS:
        return None, math.inf
    batch = thinned(summary.traces.only(empty).batch, _PATTERN_SAMPLES)
    # The real pulse is not known yet, so a short one stands in to take out the dark counts.
    pattern = measure_pattern(batch, short_pulse_model(batch))
    return (None, math.inf) if pattern is None else (pattern, len(batch))


def _doubts(spectrum: Spectrum, template: PulseTemplate) -> list[str]:
    """What to warn of. A gain that is far too rough is refused instead."""
    doubts = []
    error = template.area_error / template.area
    if error > _ROUGH_GAIN:
        doubts.append(
            f"the gain is known only to {error:.1%}; record more events, or more baseline"
        )
    if error > _ROUGHEST_GAIN:
        raise NotMeasurableError("few_pulses", doubts[-1])
    if spectrum.doubt:
        doubts.append(spectrum.doubt)
    return doubts


def _spectrum_panel(spectrum: Spectrum) -> Panel:
    is_filled = spectrum.counts > 0
    counts = spectrum.counts[is_filled]
    errors = np.sqrt(counts) * (counts > 1)  # a bar down to zero has no place on a log scale
    series = [Series("data", spectrum.centres_pe[is_filled], counts, errors)]
    if spectrum.poissonian:
        shown = np.where(spectrum.expected > 0.5, spectrum.expected, np.nan)
        series.append(Series("fit", spectrum.centres_pe, shown, style="line"))
    return Panel("gated charge / p.e.", "events", series, log_y=True)
