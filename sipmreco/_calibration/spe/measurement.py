"""One channel's low-light run, from its waveforms to its template."""

import math
from dataclasses import dataclass, replace

import numpy as np

from sipmreco._calibration.flash import Flash, find_flash
from sipmreco._calibration.result import NotMeasurableError, Panel, Series
from sipmreco._calibration.spe.gates import Gated, best_gate, histogram_range
from sipmreco._calibration.spe.spectrum import Spectrum, fit_spectrum
from sipmreco._calibration.templates.averaging import clean_pulses, empty_waveforms, peak_numbers
from sipmreco._calibration.templates.channels import ChannelRun, template_panel
from sipmreco._calibration.templates.check import check_template
from sipmreco._calibration.templates.tail import PulseTemplate, make_template
from sipmreco._calibration.traces import are_clipped, digitizer_step
from sipmreco._hooks.settings_base import Tables
from sipmreco._physics.jit import Floats, Ints

_FEWEST_WAVEFORMS = 100
_ROUGH_GAIN, _ROUGHEST_GAIN = 0.0125, 0.1
"""With the first as its error, a gain is rarely 3 % off."""
_BENDING_SHARE, _NOISE_SPAN_SIGMAS = 0.5, 15.0
"""The outline is read at half the height. Noise alone spans about half of so many sigmas."""
_LEAST_NOISE = 0.15
"""In steps of the digitizer."""


@dataclass(frozen=True)
class Measured:
    """What one channel's run gave."""

    polarity: str
    spectrum: Spectrum
    template: PulseTemplate
    record: Tables
    warnings: list[str]


def measure_spe(run: ChannelRun, panels: list[Panel]) -> Measured:
    """Raises `NotMeasurableError`; `panels` then holds the pictures of as much as was reached."""
    samples = run.samples
    if len(samples) < _FEWEST_WAVEFORMS:
        reason = f"{len(samples)} usable waveforms are too few; record a thousand or more"
        raise NotMeasurableError("few_events", reason)
    flash, polarity = run.flash(samples, panels)
    signals = samples * flash.sign
    gated, spectrum, clipped = _fitted(run, flash, panels)
    if (pickup := _strong_pickup(signals, spectrum, flash)) is not None:
        flash = find_flash(signals - pickup, sign=1.0)._replace(sign=flash.sign)
        gated, spectrum, clipped = _fitted(run, flash, panels)

    charges_pe = spectrum.charges_pe.copy()
    charges_pe[clipped] = np.nan
    step = digitizer_step(samples)
    pulses = clean_pulses(signals - gated.baselines[:, None], charges_pe, flash, step)
    template = make_template(pulses)
    panels[1] = template_panel(template, run.sample_ns, "one p.e. / counts")
    doubts = template.doubts()
    if samples.std(axis=0).min() < _LEAST_NOISE * step and template.values.max() < 50 * step:
        doubts.append(
            "there is too little noise to average out the rounding, which biases the gain"
        )

    numbers = peak_numbers(charges_pe)
    onset = min(flash.start, flash.surroundings()[0] + template.first)
    arrivals = onset - flash.width - 1, max(flash.top + flash.width, gated.gate[1])
    # Whole steps, since the reconstruction takes its least noise from the digitizer's step.
    pickup = pulses.pickup(signals.shape[1], flash)
    signals = signals - (step * np.rint(pickup / step) if step else pickup)
    check = check_template(signals, run.sample_ns, template.values, numbers, numbers >= 1, arrivals)
    doubts += check.doubts()
    # Where the run's own peaks miss the whole numbers, the gain is at least so uncertain.
    missed = abs(check.ratio - 1) * template.area
    template = replace(template, area_error=math.hypot(template.area_error, missed))
    doubts += _doubts(spectrum, template)
    record = {
        "polarity": polarity,
        "waveforms": len(samples),
        "gate_samples": list(gated.gate),
        "resolution_pe": spectrum.resolution_pe,
        "chi2": spectrum.chi2,
        "ndf": spectrum.ndf,
        "template_pulses": len(pulses.each),
        "template_up_to_pe": pulses.highest_pe,
    }
    return Measured(polarity, spectrum, template, record | check.record(), doubts)


def _fitted(run: ChannelRun, flash: Flash, panels: list[Panel]) -> tuple[Gated, Spectrum, Ints]:
    """The best gate, its spectrum and the clipped waveforms. The spectrum is the first panel."""
    gated = best_gate(run.samples * flash.sign, flash)
    counts, edges = np.histogram(gated.charges, 150, histogram_range(gated.charges))
    raw = Series("", (edges[:-1] + edges[1:]) / 2, counts, style="steps")
    panels[:-1] = [Panel("gated sum / counts", "events", [raw])]
    lit_part = run.samples[:, : flash.stop + 8]
    clipped = np.flatnonzero(are_clipped(lit_part, flash.sign, run.adc_range))
    spectrum = fit_spectrum(gated, clipped)
    panels[0] = _spectrum_panel(spectrum)
    return gated, spectrum, clipped


def _strong_pickup(signals: Floats, spectrum: Spectrum, flash: Flash) -> Floats | None:
    """The mean of the empty waveforms, if it is large enough to bend the outline of the flash."""
    empty = signals[empty_waveforms(signals, spectrum.charges_pe, flash)]
    if len(empty) < _FEWEST_WAVEFORMS:
        return None
    pattern = empty.mean(axis=0)
    noise = np.median(empty.std(axis=0)) / math.sqrt(len(empty))
    light = np.ptp(signals.mean(axis=0) - pattern)
    is_strong = np.ptp(pattern) > max(_BENDING_SHARE * light, _NOISE_SPAN_SIGMAS * noise)
    return pattern if is_strong else None


def _doubts(spectrum: Spectrum, template: PulseTemplate) -> list[str]:
    """What to warn of; more of the same refuses the result."""
    doubts = []
    if (error := template.area_error / template.area) > _ROUGH_GAIN:
        doubts.append(
            f"the gain is known only to {error:.1%}; record more events, or more baseline"
        )
        if error > _ROUGHEST_GAIN:
            raise NotMeasurableError("few_pulses", doubts[-1])
    return doubts + ([spectrum.doubt] if spectrum.doubt else [])


def _spectrum_panel(spectrum: Spectrum) -> Panel:
    filled, shown = spectrum.counts > 0, spectrum.expected > 0.5
    x, counts = spectrum.centres_pe, spectrum.counts[filled]
    series = [Series("data", x[filled], counts, np.sqrt(counts) * (counts > 1))]
    if spectrum.poissonian:
        series.append(Series("fit", x, np.where(shown, spectrum.expected, np.nan), style="line"))
    return Panel("gated charge / p.e.", "events", series, log_y=True)
