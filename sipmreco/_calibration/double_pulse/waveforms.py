"""Values of r2 from waveforms of the first flash, the second, and both (paper, section 4.2)."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain, groupby
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sipmreco._calibration.double_pulse.measurement import (
    DELAY_NAMES,
    MOST_ROWS,
    Measurement,
    set_volts,
)
from sipmreco._calibration.labels import SUPPLY_NAMES, Supply, find_branch
from sipmreco._calibration.loading import Piece, branch_values, input_names, read_pieces
from sipmreco._calibration.trials import UNUSABLE, Channel
from sipmreco._errors import InputError, SettingsError
from sipmreco._hooks.detector import cells_of
from sipmreco._hooks.settings_base import Tables
from sipmreco._io.urls import public_name
from sipmreco._messages import Argument, Message
from sipmreco._physics.jit import Floats
from sipmreco.plugin import Detector

_PULSE_NAMES = ("pulses", "pulse", "pulsers", "pulser", "flashes", "mode", "kind", "type", "signal")
_FEWEST_TRACES = 3


@dataclass(frozen=True)
class Branches:
    """The branches that label the waveforms; None looks for the usual names."""

    delay: str | None = None
    pulses: str | None = None
    bias: str | None = None
    overvoltage: str | None = None


class _Traces(NamedTuple):
    delay_ns: Floats
    pulses: NDArray[Any]
    volts: Floats
    charge_pc: Floats
    flags: NDArray[np.uint32]


class Recording:
    """The waveforms of a double-pulse measurement. They are read piece by piece, never held."""

    def __init__(
        self, paths: Sequence[str], tables: Tables, branches: Branches, channel: int | None
    ) -> None:
        self._paths = paths
        self._tables = tables
        self._number = channel
        survey = read_pieces(paths, tables, max_samples=2**20)
        first = list(next(groupby(survey, lambda piece: piece.tables))[1])
        self.channel = Channel(first, channel)
        self._first_tables = first[0].tables
        self._delay = branches.delay or _needed(first[0], DELAY_NAMES, "delay", "its delay in ns")
        self._pulses = branches.pulses or _needed(
            first[0], _PULSE_NAMES, "pulses", "which flashes it holds (1, 2, or 3 for both)"
        )
        named: dict[Supply, str | None] = {
            "bias_v": branches.bias,
            "overvoltage_v": branches.overvoltage,
        }
        if all(named.values()):
            raise SettingsError(
                Message("give ", Argument("bias"), " or ", Argument("overvoltage"), ", not both")
            )
        if not any(named.values()):
            named = {kind: find_branch(first[0], names) for kind, names in SUPPLY_NAMES.items()}
        self._supply: Supply = "bias_v" if named["bias_v"] else "overvoltage_v"
        self._volts = named[self._supply]

    def measure(self, detector: Detector) -> Measurement:
        """Integrate each waveform; `detector` only says how much of a tail the window cuts off."""
        traces = self._traces(detector)
        faults = Counter({flag.name: int(np.sum(traces.flags & flag != 0)) for flag in UNUSABLE})
        usable = (traces.flags & UNUSABLE == 0) & np.isfinite(traces.volts)
        left_out = ", ".join(f"{count} {name}" for name, count in (+faults).items())
        try:
            return _ratios(_Traces(*(column[usable] for column in traces)), self._supply, left_out)
        except InputError as error:
            aside = f" (left out: {left_out})" if left_out else ""
            raise InputError(f"{input_names(self._paths)}: {error}{aside}") from None

    def _traces(self, detector: Detector) -> _Traces:
        names = tuple(dict.fromkeys(n for n in (self._delay, self._pulses, self._volts) if n))
        pieces = read_pieces(self._paths, self._tables, max_samples=2**62, branches=names)
        pc_per_pe = 1e3 * cells_of(detector).circuit.avalanche_nc(detector.sensor.overvoltage_v)
        parts = []
        for tables, alike in groupby(pieces, lambda piece: piece.tables):
            first = next(alike)
            channel = (
                self.channel if tables == self._first_tables else Channel([first], self._number)
            )
            for piece in chain([first], alike):
                volts = np.full(len(piece.waveforms), channel.detector.sensor.overvoltage_v)
                labels = (
                    branch_values(piece, self._delay),
                    branch_values(piece, self._pulses, text=True),
                    branch_values(piece, self._volts) if self._volts else volts,
                )
                found = list(channel.batches(piece))
                done = channel.process((batch for _, batch in found), detector, "n_pe")
                for (at, _), batch in zip(found, done, strict=True):
                    charge_pc = batch["n_pe"] * pc_per_pe
                    parts.append((*(label[at] for label in labels), charge_pc, batch["flags"]))
        return _Traces(*map(np.concatenate, zip(*parts, strict=True)))


def _needed(piece: Piece, names: Sequence[str], argument: str, meaning: str) -> str:
    if found := find_branch(piece, names):
        return found
    raise InputError(
        Message(
            f"{public_name(piece.path)}: has no branch '{names[0]}' that gives each waveform "
            f"{meaning}; name it with ",
            Argument(argument),
        )
    )


def _roles(traces: _Traces) -> tuple[str, str, str]:
    """The labels of the first flash, the second and both. Both give the most charge."""
    charges = {
        str(label): float(traces.charge_pc[traces.pulses == label].mean())
        for label in np.unique(traces.pulses)[:8]
    }
    lit = [label for label, charge in charges.items() if charge > 0.01 * max(charges.values())]
    if len(lit) != 3:
        raise InputError(
            "the waveforms must be of three kinds (first flash, second flash, both), "
            f"but those with light are labelled: {', '.join(lit) or 'none'}"
        )
    both = max(lit, key=charges.__getitem__)
    first, second = sorted((label for label in lit if label != both), key=str.lower)
    return first, second, both


def _ratios(traces: _Traces, supply: Supply, left_out: str) -> Measurement:
    first, second, both = (traces.pulses == label for label in _roles(traces))
    setting = set_volts(traces.volts)
    points = np.unique(
        np.column_stack([setting, traces.delay_ns])[both & np.isfinite(traces.delay_ns)], axis=0
    )
    if len(points) > MOST_ROWS:
        raise InputError(f"there are {len(points)} delays; give the set delay, not a measured one")
    samples: dict[tuple[int, float, float | None], tuple[int, float, float]] = {}
    rows = []
    volts = []
    delays_ns = []
    for set_v, delay_ns in points:
        here = setting == set_v
        now = here & (traces.delay_ns == delay_ns)
        # Single flashes taken with this delay follow a drifting source; else all of them serve.
        chosen = {}
        for role, kind in enumerate((first, second, both)):
            by_delay = role == 2 or np.sum(kind & now) >= _FEWEST_TRACES
            chosen[role, set_v, delay_ns if by_delay else None] = kind & (now if by_delay else here)
        if min(mask.sum() for mask in chosen.values()) < _FEWEST_TRACES:
            continue
        for key, mask in chosen.items():
            charge_pc = traces.charge_pc[mask]
            samples[key] = len(charge_pc), charge_pc.mean(), charge_pc.var(ddof=1)
        rows.append(list(chosen))
        volts.append(set_v)
        delays_ns.append(delay_ns)
    if not rows:
        raise InputError(
            f"no delay has {_FEWEST_TRACES} usable waveforms of each of the three kinds"
        )
    place = {key: index for index, key in enumerate(samples)}
    used = np.array([[place[key] for key in row] for row in rows]).T
    counts, means, variances = np.array(list(samples.values())).T
    s1, s2, s_both = means[used]
    r2 = (s_both - s1) / s2
    # A larger S1 also lowers the model's r2, which takes back part of its effect on the ratio.
    slopes = np.zeros((len(r2), len(samples)))
    for columns, slope in zip(used, ((1 - r2) * s2 / s1 - 1, -r2, np.ones(len(r2))), strict=True):
        slopes[np.arange(len(r2)), columns] = slope / s2
    variances = _steadied(
        counts, variances, np.unique([key[:2] for key in samples], axis=0, return_inverse=True)[1]
    )
    return Measurement(
        delay_ns=np.array(delays_ns),
        r2=r2,
        covariance=slopes * (variances / counts) @ slopes.T,
        supply=supply,
        volts=np.array(volts),
        size_unit="pc",
        sizes=np.array([s1, s2]),
        left_out=left_out,
    )


def _steadied(counts: Floats, variances: Floats, families: NDArray[np.intp]) -> Floats:
    """The variances, each moved towards that of its family: the same flashes at one voltage.

    A few traces can agree by chance, so the family's variance counts as ten traces more.
    """
    typical = np.bincount(families, counts * variances) / np.bincount(families, counts)
    return np.asarray((counts * variances + 10 * typical[families]) / (counts + 10))
