"""Telling charges that were passed as waveforms, by their settings or by their look."""

import numpy as np

from sipmreco._errors import InputError, SettingsError
from sipmreco._hooks.settings_base import Tables
from sipmreco._io.given_array import WAVEFORMS, GivenArray, as_nested
from sipmreco._io.root.choosing import FEWEST_SAMPLES
from sipmreco._physics.jit import Floats
from sipmreco._settings.charges import takes_charges

_POINTER = "`sipmreco.correct_charge` counts charges in p.e."
_FEWEST_TO_JUDGE = 64
_SKEW = 3.0
"""Noise reaches about equally far to both sides of its median, and never so many times as far."""
_CORRELATED_SIGMAS = 3.0


def refuse_charge_settings(tables: Tables) -> None:
    """Refuse settings for a file of charges."""
    if takes_charges(tables):
        raise SettingsError(
            f"input.charge_branch is set, but this takes waveforms; {_POINTER}, and "
            "`sipmreco.reconstruct_files` those in files"
        )


def refuse_charges(given: GivenArray, tables: Tables) -> None:
    """Refuse a bare array that is a list of charges, or has a few for each entry.

    Short or odd waveforms are flagged and not refused, so this needs a second sign: settings that
    lack the scale of a waveform or describe the light, or numbers in no order of time.
    """
    if given.records.fields != [WAVEFORMS] or given.stored:
        return
    try:
        numbers = as_nested(given.records[WAVEFORMS])
    except (AttributeError, TypeError, ValueError):  # the source says what is wrong with it
        return
    values = numbers.values
    if values.dtype.kind not in "iuf" or not len(values):
        return
    is_one_list = not numbers.levels
    longest = len(values) if is_one_list else np.diff(numbers.levels[-1]).max()
    is_short = longest < FEWEST_SAMPLES
    parts = (tables, *tables.get("channels", {}).values())
    lights = [part["light"] for part in parts if isinstance(part.get("light"), dict)]
    inputs = [part["input"] for part in parts if isinstance(part.get("input"), dict)]
    has_scale = "conditions" in tables or any("volts_per_count" in keys for keys in inputs)
    if (is_short or is_one_list) and not has_scale:
        raise SettingsError(
            f'the scale of a waveform is never guessed: give settings={{"input.volts_per_count": '
            f"VALUE}}, and input.sample_ns. Or are these charges? {_POINTER}"
        )
    is_sorted = is_one_list and bool((np.diff(values.astype(float)) > 0).all())
    if (lights and (is_short or is_sorted)) or (is_one_list and _is_spectrum(values)):
        raise InputError(f"these numbers look like charges, not like waveforms; {_POINTER}")


def _is_spectrum(values: Floats) -> bool:
    """Whether numbers spread far to one side only, as no noise does, yet form no pulses."""
    values = values[np.isfinite(values)].astype(float)
    if len(values) < _FEWEST_TO_JUDGE:
        return False
    low, median, high = np.quantile(values, [0.1, 0.5, 0.9])
    has_many_values = len(np.unique(values)) > len(values) / 4
    if not (has_many_values and high - median > _SKEW * (median - low)):
        return False
    is_high = np.where(values > median, 1.0, -1.0)
    agreement = np.mean(is_high[1:] * is_high[:-1])
    return bool(abs(agreement) < _CORRELATED_SIGMAS / np.sqrt(len(values)))
