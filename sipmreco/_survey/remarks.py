"""What the survey has found that the user should act on."""

import math
from collections.abc import Collection, Mapping, Sequence

import numpy as np

from sipmreco._messages import Command, Message, Setting
from sipmreco._physics.noise.lost_light import Window
from sipmreco._survey.batches import by_channel
from sipmreco.plugin import Batch, Noise

_PEDESTAL_RUN = Message(
    "record a run without light, and give the file of ", Command("calibrate pedestal")
)
_FEWEST_FILLED = 2
_LEAST_DEFICIT_PE = 0.5
_DEFICIT_SIGMAS = 4.0


def remarks_on_fillers(batches: Sequence[Batch]) -> list[str]:
    """Name the value with which zero suppression or padding has filled the waveforms."""
    fillers = np.concatenate([np.zeros(0), *(batch["filler"] for batch in batches)])
    values, counts = np.unique(fillers[~np.isnan(fillers)], return_counts=True)
    if counts.max(initial=0) < min(_FEWEST_FILLED, max(1, len(fillers))):
        return []
    value = f"{values[counts.argmax()]:.17g}"
    return [
        f"long stretches of samples are exactly {value}, as zero suppression or padding leaves "
        "them, and those waveforms are flagged BAD_SAMPLES; if the samples were not recorded, "
        "give " + Message(Setting("input.missing_value", value))
    ]


def remarks_on_charges(batches: Sequence[Batch]) -> list[str]:
    """Name the channels whose charges lie mostly below their pedestal, as no light makes them."""
    low = []
    for batch in batches:
        for number, positions in by_channel(batch):
            n_below = np.count_nonzero(batch["n_pe"][positions] < -_LEAST_DEFICIT_PE)
            if n_below > (len(positions) + _DEFICIT_SIGMAS * math.sqrt(len(positions))) / 2:
                low.append(number)
    if not low:
        return []
    return [
        f"warning: most charges of the channels {low[:8]} are negative; check "
        "input.charge_pedestal, and the sign of input.charge_per_pe"
    ]


def remarks_on_lost_light(
    windows: Mapping[int, tuple[Window, float]], n_channels: int
) -> list[str]:
    """Say how much light single waveforms lose. Each channel's window comes with its time step."""
    if not windows:
        return []
    worst = max(windows, key=lambda number: windows[number][0].lost_pe)
    window = windows[worst][0]
    start_ns = math.floor(min(one.start * step_ns for one, step_ns in windows.values()))
    stop_ns = math.ceil(max(one.stop * step_ns for one, step_ns in windows.values()))
    share = window.lost_pe / (window.lost_pe + max(0.0, window.found_pe))
    most = "up to " if len(windows) > 1 else ""
    where = _in_channels(windows, n_channels)
    return [
        f"the mean of the run shows light that single waveforms lose{where}: "
        f"{most}{window.lost_pe:.3g} p.e. each, or {share:.1%} of their light; to count it, give "
        + Message(Setting("pedestal.light_window_ns", [start_ns, stop_ns]))
    ]


def remarks_on_hidden_light(models: Mapping[int, Noise], doubtful: Collection[int]) -> list[str]:
    """Ask for a pedestal run where the noise of the channels `doubtful` may hold light."""
    if not doubtful:
        return []
    rate_mhz = 1e3 * max(models[number].hidden_pe_per_ns for number in doubtful)
    where = _in_channels(doubtful, len(models))
    return [
        f"the noise{where} holds light that is too dense to tell from it, "
        f"about {rate_mhz:.2g} p.e. in each microsecond, and counts that this may move are flagged "
        "NOISY; " + _PEDESTAL_RUN
    ]


def remarks_on_given_models(models: Mapping[int, Noise], batches: Sequence[Batch]) -> list[str]:
    """Name the channels that the given models do not describe."""
    unknown: set[int] = set()
    other_step: set[int] = set()
    for batch in batches:
        numbers = set(np.unique(batch["channel"][batch.lengths > 0]).tolist())
        unknown |= numbers - models.keys()
        other_step |= {
            n for n in numbers & models.keys() if not models[n].holds_at(batch.sample_ns)
        }
    remarks = []
    if unknown:
        remarks.append(
            f"the given noise models lack the channels {sorted(unknown)[:8]}, which are flagged "
            "NOISY; " + _PEDESTAL_RUN
        )
    if other_step:
        remarks.append(
            f"the noise of the channels {sorted(other_step)[:8]} was measured at another time "
            "step, so it is taken to be white; " + _PEDESTAL_RUN
        )
    return remarks


def _in_channels(channels: Collection[int], n_channels: int) -> str:
    """Words that name the first few `channels`; none if the run has only one."""
    return f" in the channels {sorted(channels)[:8]}" if n_channels > 1 else ""
