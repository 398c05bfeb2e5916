"""How many p.e. the mean flash holds: from the amplifier's gain, or from photon statistics."""

import math
from typing import NamedTuple

import numpy as np

from sipmreco._calibration.pulse.aligned_flashes import Flashes
from sipmreco._calibration.pulse.photon_statistics import Statistics, photon_statistics
from sipmreco._calibration.result import NotMeasurableError
from sipmreco._calibration.templates.channel_run import ChannelRun
from sipmreco._calibration.templates.tail import PulseTemplate
from sipmreco._errors import SettingsError
from sipmreco._hooks.detector import response_of
from sipmreco._messages import Argument, Message, Setting
from sipmreco._physics.jit import Floats
from sipmreco._physics.sensor.response import Template, outline, steady_volts
from sipmreco._settings.detectors import make_detector

RELATIVE_FLASH = 100.0
"""Without a scale, the mean flash counts so many units."""
_SENSOR_GAIN_ERROR = 0.05
_NOTICEABLE_DRIFT = 0.02
_AMPLIFIER_KEYS = {"gain", "feedback_ohm"}


class Scale(NamedTuple):
    """The p.e. in the mean flash, and how they were found."""

    n_pe: float
    relative_error: float
    origin: str
    warnings: list[str]

    @property
    def is_relative(self) -> bool:
        return self.origin == _NO_ORIGIN


_NO_ORIGIN = f"nothing: counts are relative, and the mean flash is {RELATIVE_FLASH:g}"


def find_scale(run: ChannelRun, flashes: Flashes, template: PulseTemplate, relative: bool) -> Scale:
    """The scale from the amplifier's gain, if the user gave it, or else from photon statistics.

    If neither gives one, or if `relative` asks for none, the mean flash counts `RELATIVE_FLASH`.
    """
    if relative:
        return Scale(RELATIVE_FLASH, 0.0, _NO_ORIGIN, [])
    statistics = None
    try:
        statistics = photon_statistics(flashes.sizes[flashes.is_clean], flashes.noise, run.sensor)
    except NotMeasurableError as error:
        reason = str(error)
    if run.readout.keys() & _AMPLIFIER_KEYS:
        return _from_gain(run, template, statistics)
    if statistics is None:
        warning = (
            f"{reason}. So the counts are relative, and saturation cannot be corrected. For a "
            "scale, flash a steady laser, or name the sensor and give the amplifier's gain "
            "with " + Message(Argument("gain"))
        )
        return Scale(RELATIVE_FLASH, 0.0, _NO_ORIGIN, [warning])
    return _from_statistics(run, statistics)


def _from_statistics(run: ChannelRun, found: Statistics) -> Scale:
    """The scale that was `found`, with the words that say what it assumes."""
    warnings = []
    origin = "photon statistics, "
    if found.jitter is None:
        harmless = math.sqrt(0.05 / found.n_pe)
        origin += f"if the source jitters by less than {harmless:.1%} from flash to flash"
        if found.drift > _NOTICEABLE_DRIFT:
            warnings.append(
                f"the source is not steady: it drifts by {found.drift:.1%}. The scale rests on "
                "neighbouring flashes; check it at a second brightness"
            )
    else:
        origin += f"at several brightnesses; the source jitters by {found.jitter:.1%}"
    if run.sensor is None:
        origin += "; no sensor is named, and each 1 % of its crosstalk makes one p.e. 2 % smaller"
    return Scale(found.n_pe, found.relative_error, origin, warnings)


def _from_gain(run: ChannelRun, template: PulseTemplate, statistics: Statistics | None) -> Scale:
    """The mean flash's area over that which the settings give one p.e. `statistics` check it."""
    if not (run.sensor and run.sensor.saturates):
        raise SettingsError(
            "the amplifier's gain gives a scale only with the sensor's: give "
            + Message(Setting("sipm.type", "TYPE"))
            + " and sipm.overvoltage_v, or describe the sensor in [sipm]"
        )
    shape, scale = response_of(make_detector({"sipm": run.sipm, "readout": run.readout})[0])
    declared = outline(shape, run.sample_ns).area * run.sample_ns
    area = template.area
    doubt = 0.0
    is_dc_coupled = not isinstance(shape, Template) and steady_volts(shape) > 0.5 * declared
    if is_dc_coupled:  # as declared; an undershoot then shows a coupling that the settings lack
        declared = steady_volts(shape)
        area = _area_before_coupling(template.values, template.measured)
        doubt = 0.3 * (1 - template.area / area)
    n_pe = area * run.volts_per_count * run.sample_ns / (scale * declared)
    warnings = []
    # A source can only add to the scatter, and so make the flash seem dimmer than it is.
    if statistics and abs(statistics.n_pe / n_pe - 1) > 0.1 + 3 * statistics.relative_error:
        cause = (
            "check the gain"
            if statistics.n_pe > n_pe
            else "the source jitters, or the gain is higher"
        )
        warnings.append(
            f"the gain gives {n_pe:.0f} p.e. a flash, but photon statistics "
            f"{statistics.n_pe:.0f}; {cause}"
        )
    origin = "the amplifier's gain and the sensor's"
    return Scale(n_pe, math.hypot(_SENSOR_GAIN_ERROR, doubt), origin, warnings)


def _area_before_coupling(values: Floats, measured: Floats) -> float:
    """The area that the template `values` had before a high-pass gave it an undershoot.

    Once the light has gone, a high-pass leaves -1 / tau times the area so far, which gives tau.
    That is read within the `measured` part of the pulse.
    """
    late = min(len(values), len(measured), 2 * int(np.argmin(values)) + 1) - 1
    so_far = np.cumsum(values[: late + 1])
    positive = float(values[values > 0].sum())
    if values.min() > -2e-3 * values.max() or not so_far[-1] > 0 > values[late]:
        return positive
    tau = -so_far[-1] / values[late]
    return max(positive, float(so_far[-1] + so_far.sum() / tau))
