"""Values of r2 from waveforms of the first flash, the second, and both (paper, section 4.2)."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, groupby
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sipmreco._calibration.double_pulse.measurement import (
    DELAY_NAMES,
    MOST_ROWS,
    Measurement,
    voltage_settings,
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
_BOTH = 2


@dataclass(frozen=True)
class Branches:
    """The branches that label the waveforms; None looks for the usual names."""

    delay: str | None = None
    pulses: str | None = None
    bias: str | None = None
    overvoltage: str | None = None


class _Traces(NamedTuple):
    """The labels, the charge and the flags of each waveform."""

    delay_ns: Floats
    pulses: NDArray[Any]
    """The label that says which flashes it holds."""
    volts: Floats
    charge_pc: Floats
    flags: NDArray[np.uint32]


class _Group(NamedTuple):
    """Names the waveforms whose mean charge is one of S1, S2 and S_both."""

    role: int
    """0 for the first flash, 1 for the second, and 2 for both."""
    volts: float
    delay_ns: float | None
    """None stands for any delay."""


class Recording:
    """The waveforms of a double-pulse measurement. They are read piece by piece, never held."""

    def __init__(
        self, paths: Sequence[str], tables: Tables, branches: Branches, channel: int | None
    ) -> None:
        self._paths = paths
        self._tables = tables
        self._number = channel
        survey = read_pieces(paths, tables, max_samples=2**20)
        _, with_first_settings = next(groupby(survey, lambda piece: piece.tables))
        first = list(with_first_settings)
        self.channel = Channel(first, channel)
        self._first_tables = first[0].tables
        self._delay = branches.delay or _needed_branch(
            first[0], DELAY_NAMES, "delay", "its delay in ns"
        )
        self._pulses = branches.pulses or _needed_branch(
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
        """Integrate each waveform, leave out the faulty ones, and form r2 from the others.

        `detector` only says how much of a pulse's tail the window cuts off.
        """
        traces = self._traces(detector)
        faults = {flag.name: int(np.sum(traces.flags & flag != 0)) for flag in UNUSABLE}
        usable = (traces.flags & UNUSABLE == 0) & np.isfinite(traces.volts)
        left_out = ", ".join(f"{count} {name}" for name, count in faults.items() if count)
        try:
            return _ratios(_Traces(*(column[usable] for column in traces)), self._supply, left_out)
        except InputError as error:
            aside = f" (left out: {left_out})" if left_out else ""
            raise InputError(f"{input_names(self._paths)}: {error}{aside}") from None

    def _traces(self, detector: Detector) -> _Traces:
        """Read all inputs, and reconstruct each waveform's charge with `detector`."""
        names = tuple(dict.fromkeys(n for n in (self._delay, self._pulses, self._volts) if n))
        pieces = read_pieces(self._paths, self._tables, max_samples=2**62, branches=names)
        parts: list[_Traces] = []
        for tables, alike in groupby(pieces, lambda piece: piece.tables):
            first = next(alike)
            channel = self.channel
            if tables != self._first_tables:  # files may carry different settings
                channel = Channel([first], self._number)
            for piece in chain([first], alike):
                parts += self._traces_of_piece(piece, channel, detector)
        columns = zip(*parts, strict=True)
        return _Traces(*map(np.concatenate, columns))

    def _traces_of_piece(
        self, piece: Piece, channel: Channel, detector: Detector
    ) -> Iterator[_Traces]:
        """The labels and charges of the channel's waveforms in one piece, batch by batch."""
        delay_ns = branch_values(piece, self._delay)
        pulses = branch_values(piece, self._pulses, text=True)
        if self._volts:
            volts = branch_values(piece, self._volts)
        else:
            volts = np.full(len(piece.waveforms), channel.detector.sensor.overvoltage_v)
        pc_per_pe = 1e3 * cells_of(detector).circuit.avalanche_nc(detector.sensor.overvoltage_v)
        found = list(channel.batches(piece))
        done = channel.process((batch for _, batch in found), detector, "n_pe")
        for (at, _), batch in zip(found, done, strict=True):
            charge_pc = batch["n_pe"] * pc_per_pe
            yield _Traces(delay_ns[at], pulses[at], volts[at], charge_pc, batch["flags"])


def _needed_branch(piece: Piece, names: Sequence[str], argument: str, meaning: str) -> str:
    """The first of `names` that is a branch. Else an error says which `argument` names another."""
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
    """Which labels mean the first flash, the second, and both.

    Labels without light are ignored. The one with the most charge means both flashes, and the other
    two are taken in alphabetical order.
    """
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
    """r2 at each voltage and delay, from the mean charges of the three kinds of waveform."""
    rows, charges_pc = _sorted_into_groups(traces)
    groups = list(charges_pc)
    index_of = {group: index for index, group in enumerate(groups)}
    indices = np.array([[index_of[group] for group in row] for row in rows]).T
    counts = np.array([len(charges) for charges in charges_pc.values()], float)
    means = np.array([charges.mean() for charges in charges_pc.values()])
    variances = np.array([charges.var(ddof=1) for charges in charges_pc.values()])
    s1, s2, s_both = means[indices]
    r2 = (s_both - s1) / s2

    # The derivatives of each r2 by each group's mean. Rows that share a group are correlated.
    slopes = np.zeros((len(rows), len(groups)))
    each_row = np.arange(len(rows))
    # A larger S1 also lowers the model's r2, which takes back part of its effect on the ratio.
    slopes[each_row, indices[0]] = ((1 - r2) * s2 / s1 - 1) / s2
    slopes[each_row, indices[1]] = -r2 / s2
    slopes[each_row, indices[_BOTH]] = 1 / s2
    roles_and_volts = [(group.role, group.volts) for group in groups]
    _, families = np.unique(roles_and_volts, axis=0, return_inverse=True)
    variances_of_means = _steadied(counts, variances, families) / counts
    return Measurement(
        delay_ns=np.array([row[_BOTH].delay_ns for row in rows]),
        r2=r2,
        covariance=slopes * variances_of_means @ slopes.T,
        supply=supply,
        volts=np.array([row[_BOTH].volts for row in rows]),
        size_unit="pc",
        sizes=np.array([s1, s2]),
        left_out=left_out,
    )


def _sorted_into_groups(traces: _Traces) -> tuple[list[list[_Group]], dict[_Group, Floats]]:
    """The groups that give S1, S2 and S_both at each voltage and delay, and each group's charges.

    Single flashes that were taken with the same delay are preferred, since they follow a drifting
    source. Without them, all of that voltage serve. A delay with too few waveforms is left out.
    """
    has_role = [traces.pulses == label for label in _roles(traces)]
    setting_v = voltage_settings(traces.volts)
    is_pair = has_role[_BOTH] & np.isfinite(traces.delay_ns)
    points = np.unique(np.column_stack([setting_v, traces.delay_ns])[is_pair], axis=0)
    if len(points) > MOST_ROWS:
        raise InputError(f"there are {len(points)} delays; give the set delay, not a measured one")
    rows = []
    charges_pc: dict[_Group, Floats] = {}
    for volts, delay_ns in points:
        of_row = {}
        for role, is_of_role in enumerate(has_role):
            at_voltage = is_of_role & (setting_v == volts)
            at_delay = at_voltage & (traces.delay_ns == delay_ns)
            if role == _BOTH or at_delay.sum() >= _FEWEST_TRACES:
                of_row[_Group(role, volts, delay_ns)] = traces.charge_pc[at_delay]
            else:
                of_row[_Group(role, volts, None)] = traces.charge_pc[at_voltage]
        if min(map(len, of_row.values())) >= _FEWEST_TRACES:
            rows.append(list(of_row))
            charges_pc |= of_row
    if not rows:
        raise InputError(
            f"no delay has {_FEWEST_TRACES} usable waveforms of each of the three kinds"
        )
    return rows, charges_pc


def _steadied(counts: Floats, variances: Floats, families: NDArray[np.intp]) -> Floats:
    """The `variances` of groups of `counts` traces, each moved towards the mean of its family.

    A family is the groups with the same flashes at one voltage, and `families` numbers them. A few
    traces can agree by chance, so the family's variance counts as ten traces more.
    """
    typical = np.bincount(families, counts * variances) / np.bincount(families, counts)
    return np.asarray((counts * variances + 10 * typical[families]) / (counts + 10))
