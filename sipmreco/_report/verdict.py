"""From the judgements of the single runs to what the report opens with."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from sipmreco._flags import Flag
from sipmreco._messages import Argument, Command, Message
from sipmreco._report.channel_sums import ratio
from sipmreco._report.faults import OFTEN
from sipmreco._report.findings import KINDS, Finding, Kind, describe_flag, percent
from sipmreco._report.outputs import overlapping_inputs
from sipmreco._report.peers import FEWEST_CHANNELS
from sipmreco._report.reading import Reading

_MOST_NAMES = 8
_MOST_REASONS = 3
_MOST_PRINTED = 20


@dataclass(frozen=True)
class Report:
    """What is wrong with a run. `str` gives it as the command line prints it."""

    findings: list[Finding]
    """One for each fault of a channel, with its `channel`, `kind`, `reason` and `remedy`."""
    remarks: list[str]
    """What is wrong with the whole set-up or with the outputs, and with no channel alone."""
    unchecked: list[str]
    """Which faults these outputs could not have shown, and which run would."""

    def __str__(self) -> str:
        lines = [
            f"channel {finding.channel} is {finding.kind}: {finding.reason}"
            for finding in self.findings[:_MOST_PRINTED]
        ]
        if len(self.findings) > _MOST_PRINTED:
            lines.append(f"and {len(self.findings) - _MOST_PRINTED} more faults")
        lines = lines or ["no bad channel was found"]
        unchecked = [f"not checked: {gap}" for gap in self.unchecked]
        return "\n".join([*lines, *self.remarks, *unchecked])


def give_verdict(reading: Reading) -> Report:
    """Join what the runs have shown."""
    findings = _findings(reading)
    return Report(findings, _remarks(reading, findings), _gaps(reading, findings))


def _findings(reading: Reading) -> list[Finding]:
    """One finding for each channel and kind, sorted by kind. A dead channel gets no other."""
    by_fault: dict[tuple[int, int], dict[int, list[Finding]]] = defaultdict(dict)
    for run_index, judgement in enumerate(reading.judgements):
        dead = {finding.channel for finding in judgement.findings if finding.kind == "dead"}
        for finding in judgement.findings:
            if finding.kind == "dead" or finding.channel not in dead:
                by_run = by_fault[KINDS.index(finding.kind), finding.channel]
                by_run.setdefault(run_index, []).append(finding)
    return [_joined(by_fault[key], reading) for key in sorted(by_fault)]


def _joined(by_run: dict[int, list[Finding]], reading: Reading) -> Finding:
    """The evidence of the first run that shows the fault."""
    run_index, findings = next(iter(by_run.items()))
    findings = findings[:1] if findings[0].kind == "dead" else findings[:_MOST_REASONS]
    reason = " ".join(f"{finding.reason}." for finding in findings)
    runs = reading.contents.runs
    if len(runs) > 1:
        reason += " " + _where_seen(reading.contents.run_name(run_index), len(by_run), len(runs))
    if findings[0].kind == "often flagged":
        remedies = " ".join(finding.remedy for finding in findings)
        return replace(findings[0], reason=reason, remedy=remedies)
    return replace(findings[0], reason=reason)


def _where_seen(first_run: str, n_showing: int, n_runs: int) -> str:
    if n_showing == 1:
        return f"Seen in {first_run} only."
    which = "every run" if n_showing == n_runs else f"{n_showing} of the {n_runs} runs"
    return f"Seen in {which}; the numbers are those of {first_run}."


def _remarks(reading: Reading, findings: list[Finding]) -> list[str]:
    remarks = [*_common_flags(reading, findings), *reading.summary.warnings()]
    stretches = reading.contents.stretches
    if skipped := [stretch.input for stretch in stretches if stretch.skip_reason]:
        remarks.append(f"inputs were skipped: {_some(dict.fromkeys(skipped))}")
    if repeated := overlapping_inputs(stretches):
        remarks.append(f"entries of {_some(repeated)} are in several outputs, and count each time")
    if absent := reading.listed_channels.difference(reading.channels.tolist()):
        remarks.append(f"these channels have a position, but no waveform: {_some(sorted(absent))}")
    return remarks


def _common_flags(reading: Reading, findings: list[Finding]) -> Iterator[str]:
    """Flags that are frequent in channels with which nothing else is wrong."""
    is_good = ~np.isin(reading.channels, [finding.channel for finding in findings])
    n_with_flag = reading.sums.n_with_flag[is_good]
    n_waveforms = reading.sums.n_waveforms[is_good]
    is_often = ratio(n_with_flag, n_waveforms[:, None]) > OFTEN
    for bit in np.flatnonzero(is_often.any(axis=0)):
        flag = describe_flag(int(bit))
        share = percent(n_with_flag[:, bit].sum() / n_waveforms.sum())
        where = ""
        if len(reading.channels) > 1:
            channels = reading.channels[is_good][is_often[:, bit]]
            where = f" (over a tenth in the channels {_some(channels)})"
        waveforms = "the other channels' waveforms" if findings else "the waveforms"
        fact = f"{share} of {waveforms} are {flag.name}{where}"
        # The summary's warnings follow, and know which reason UNCHECKED has.
        is_explained = flag.name == Flag.UNCHECKED.name
        yield fact if is_explained else f"{fact}: {flag.meaning}. {flag.remedy}"


def _gaps(reading: Reading, findings: list[Finding]) -> list[str]:
    n_channels = len(reading.channels)
    if n_channels < FEWEST_CHANNELS:
        return [
            f"dead, noisy, hot and weak channels are found by comparison, which needs "
            f"{FEWEST_CHANNELS} channels or more"
        ]
    even_run = Message("add the output of a run that lights all channels alike, as muons do")
    if np.isnan(reading.positions).all():
        even_run = Message(even_run, ", or give the channels' x and y with ", Argument("channels"))
    pedestal_run = Message("reconstruct with the file of ", Command("calibrate pedestal"))
    advice: dict[Kind, str] = {
        "dead": even_run,
        "weak": even_run,
        "noisy": pedestal_run,
        "hot": pedestal_run,
    }
    is_named = np.isin(reading.channels, [finding.channel for finding in findings])
    gaps: list[str] = []
    for kind, remedy in advice.items():
        is_checked = np.any([one.is_checked[kind] for one in reading.judgements], axis=0)
        if n_open := np.sum(~is_checked & ~is_named):
            opening = f"a {kind} channel could be missed among {n_open} of the {n_channels}; "
            gaps.append(Message(opening, remedy))
    return gaps


def _some(names: Iterable[object]) -> str:
    words = [str(name) for name in names]
    rest = f" and {len(words) - _MOST_NAMES} more" if len(words) > _MOST_NAMES else ""
    return ", ".join(words[:_MOST_NAMES]) + rest
