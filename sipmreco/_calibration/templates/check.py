"""Trying a template on the run that gave it, as `reco` will use it."""

from typing import NamedTuple

import numpy as np

from sipmreco._calibration.result import NotMeasurableError
from sipmreco._hooks.settings_base import Tables
from sipmreco._io.arrays import InMemory
from sipmreco._physics.jit import Floats, Marks
from sipmreco._physics.quality import HARMLESS_SHARE
from sipmreco._production.arrays import reconstruct_array
from sipmreco.plugin import Flag

_MOST_SAMPLES, _MOST_WAVEFORMS = 2**21, 4000
_SOME_MISFITS, _MOST_MISFITS = 0.1, 0.5
_WORST_DEVIATION = 0.1


class Check(NamedTuple):
    """How the reconstruction of the run compares with plain sums of its samples."""

    ratio: float
    flagged_share: float
    misfit_share: float

    def record(self) -> Tables:
        """For `[calibration]`."""
        return {"reco_over_sum": self.ratio, "reco_flagged_share": self.flagged_share}

    def doubts(self, sums_error: float = 0.0) -> list[str]:
        """What to warn of, beyond the relative error of the sums. More of the same is refused."""
        doubts, deviation = [], abs(self.ratio - 1) - sums_error
        if self.misfit_share > _SOME_MISFITS:
            doubts.append(
                f"the template does not fit {self.misfit_share:.0%} of the run's own pulses; "
                "look for pickup, or for an amplifier that is not linear"
            )
        if not deviation <= HARMLESS_SHARE:
            doubts.append(
                f"reconstructed with the template, the run's own pulses come out {self.ratio:.3f} "
                "times their sums; record a longer window, with more baseline before the pulse"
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
    """Count the light that arrives within `gate`, in samples, where `expected_pe` is known.

    `signals` point up, and share their unit with `template`.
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
    n_pe, flags = counts["flash_n_pe"].to_numpy(), counts["flags"].to_numpy()
    is_judged = is_judged[chosen]
    if not is_judged.any():
        raise NotMeasurableError("few_pulses", "too few events are lit; raise the light")
    ratios, flags = n_pe[is_judged] / expected_pe[chosen][is_judged], flags[is_judged]
    return Check(
        densest_mean(ratios), float(np.mean(flags != 0)), float(np.mean(flags & Flag.MISFIT != 0))
    )


def densest_mean(values: Floats) -> float:
    """The mean of the densest part: dark counts lie on one side, and would pull a median."""
    ordered, half = np.sort(values), len(values) // 2
    first = int(np.argmin(ordered[half:] - ordered[: len(values) - half]))
    centre = ordered[first : first + half + 1].mean()
    reach = ordered[first + half] - ordered[first]
    return float(values[np.abs(values - centre) <= 2 * reach + 1e-12 * abs(centre)].mean())
