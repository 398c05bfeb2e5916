"""Trying a template on the run that gave it, as `reco` will use it."""

from typing import NamedTuple

import numpy as np

from sipmreco._calibration.result import NotMeasurableError
from sipmreco._hooks.settings_base import Tables
from sipmreco._io.arrays import InMemory
from sipmreco._physics.jit import Floats, Marks
from sipmreco._physics.quality import HARMLESS_SHARE
from sipmreco._production.in_memory import reconstruct_array
from sipmreco.plugin import Flag

_MOST_SAMPLES = 2**21
_MOST_WAVEFORMS = 4000
_SOME_MISFITS = 0.1
_MOST_MISFITS = 0.5
"""With these shares of misfits, a template draws a warning, and a refusal."""
_WORST_DEVIATION = 0.1
_TELLING_SHARE = 0.2
"""A flag that so many of the pulses have names the cause of a deviation."""
_ADVICE = {
    Flag.TRUNCATED: "the window cuts them, so record a longer one",
    Flag.NO_BASELINE: "their baseline is not seen, so open the window earlier",
    Flag.NOISY: "the noise is not understood, so add the file of a pedestal calibration",
    Flag.MISFIT: "look for pickup, or for an amplifier that is not linear",
}
_WITHOUT_A_FLAG = "look in the picture for flashes that differ in shape, or for many dark counts"


class Check(NamedTuple):
    """How the reconstruction of the run compares with plain sums of its samples."""

    ratio: float
    flagged_share: float
    misfit_share: float
    advice: str
    """What to do if the ratio is not 1."""

    def record(self) -> Tables:
        """For `[calibration]`."""
        return {"reco_over_sum": self.ratio, "reco_flagged_share": self.flagged_share}

    def doubts(self, sums_error: float = 0.0) -> list[str]:
        """What to warn of, beyond the relative error of the sums.

        Raises `NotMeasurableError` where the template is far too poor.
        """
        doubts = []
        deviation = abs(self.ratio - 1) - sums_error
        if self.misfit_share > _SOME_MISFITS:
            doubts.append(
                f"the template does not fit {self.misfit_share:.0%} of the run's own pulses; "
                + _ADVICE[Flag.MISFIT]
            )
        if not deviation <= HARMLESS_SHARE:
            doubts.append(
                f"reconstructed with the template, the run's own pulses come out {self.ratio:.3f} "
                f"times their sums; {self.advice}"
            )
        if self.misfit_share > _MOST_MISFITS or not deviation <= _WORST_DEVIATION:
            raise NotMeasurableError("not_reproduced", "; ".join(doubts))
        return doubts


def check_template(
    signals: Floats,
    sample_ns: float,
    template: Floats,
    expected_pe: Floats,
    is_judged: Marks,
    gate: tuple[float, float],
) -> Check:
    """Count the light that arrives within `gate`, in samples, and compare it with `expected_pe`.

    `signals` point up, and share their unit with `template`. Only the waveforms that `is_judged`
    marks are compared.
    """
    most = min(_MOST_WAVEFORMS, max(200, _MOST_SAMPLES // signals.shape[1]))
    chosen = slice(None, None, -(-len(signals) // most))
    readout = {"values": template.tolist(), "sample_ns": sample_ns, "volts_per_unit": 1e-3}
    tables = {
        "input": {"sample_ns": sample_ns, "volts_per_count": 1e-3, "polarity": "positive"},
        "sipm": {"type": "ideal"},
        "readout": {"type": "template", **readout},
        "gates": {"flash": [max(0.0, gate[0] * sample_ns), gate[1] * sample_ns]},
    }
    counts = reconstruct_array(InMemory(signals[chosen]), tables)[0]
    is_judged = is_judged[chosen]
    if not is_judged.any():
        raise NotMeasurableError("few_pulses", "too few events are lit; raise the light")
    ratios = counts["flash_n_pe"].to_numpy()[is_judged] / expected_pe[chosen][is_judged]
    flags = counts["flags"].to_numpy()[is_judged]
    shares = {flag: float(np.mean(flags & flag != 0)) for flag in _ADVICE}
    commonest = max(shares, key=shares.__getitem__)
    advice = _ADVICE[commonest] if shares[commonest] > _TELLING_SHARE else _WITHOUT_A_FLAG
    return Check(_densest_mean(ratios), float(np.mean(flags != 0)), shares[Flag.MISFIT], advice)


def _densest_mean(values: Floats) -> float:
    """The mean around the narrowest range that holds half of the values.

    Dark counts lie on one side, and would pull a median.
    """
    ordered = np.sort(values)
    half = len(values) // 2
    first = int(np.argmin(ordered[half:] - ordered[: len(values) - half]))
    centre = ordered[first : first + half + 1].mean()
    reach = ordered[first + half] - ordered[first]
    return float(values[np.abs(values - centre) <= 2 * reach + 1e-12 * abs(centre)].mean())
