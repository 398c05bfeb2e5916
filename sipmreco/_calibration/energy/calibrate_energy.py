"""From the inputs to the result of `calibrate energy`."""

from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import replace

from sipmreco._calibration.by_channel import Workers
from sipmreco._calibration.energy.counting import ChannelCounts, CountedRun
from sipmreco._calibration.energy.mip import NO_TAIL, Mip, Shape, common_shape, only_peak
from sipmreco._calibration.energy.panels import spectrum_panel
from sipmreco._calibration.energy.reference import Gammas, Mips
from sipmreco._calibration.energy.scale import Scale, measure_scale
from sipmreco._calibration.result import (
    Calibration,
    NotMeasurableError,
    Parameter,
    about_channel,
    drawn_panels,
)
from sipmreco._hooks.settings_base import Tables
from sipmreco._messages import Message
from sipmreco._settings.config import ChannelConfig, Config

_Outcomes = dict[int | None, Scale | NotMeasurableError]


def calibrate_energy(run: CountedRun, reference: Gammas | Mips, workers: Workers) -> Calibration:
    """Find the reference in the spectrum of each channel."""
    live = {n: one for n, one in run.channels.items() if not _row(run.config, n).input.dead}
    by_number = measure_channels(live or run.channels, reference, workers)
    scales = {n: one for n, one in by_number.items() if isinstance(one, Scale)}
    refusals = {n: one for n, one in by_number.items() if isinstance(one, NotMeasurableError)}

    suspects = {*refusals, *(number for number, scale in scales.items() if scale.warnings)}
    spectra = {n: [spectrum_panel(counts, scales.get(n))] for n, counts in live.items()}
    panels = drawn_panels(spectra, suspects)
    if not scales:
        return Calibration(kind="energy", failures=_failures(refusals), panels=panels)
    return Calibration(
        kind="energy",
        parameters=list(_parameters(scales, reference.unit)),
        warnings=list(_warnings(scales, refusals, run.config)),
        settings=_settings(scales, reference.unit, run.config),
        record={
            "waveforms": sum(counts.n_events for counts in live.values()),
            "without_scale": list(refusals) or None,
        },
        panels=panels,
    )


def measure_channels(
    channels: Mapping[int | None, ChannelCounts], reference: Gammas | Mips, workers: Workers
) -> _Outcomes:
    """Each channel's scale or refusal. A MIP whose tail is not clear tries the others' shape."""

    def measured(numbers: list[int | None], shape: Shape | None) -> _Outcomes:
        def measure(_: int, number: int | None) -> Scale | NotMeasurableError:
            try:
                return measure_scale(channels[number], reference, shape)
            except NotMeasurableError as error:
                return error

        found = workers.map(measure, dict(enumerate(numbers)))
        return dict(zip(numbers, found.values(), strict=True))

    outcomes = measured(list(channels), None)
    mips = {}
    for number, outcome in outcomes.items():
        if isinstance(outcome, Scale):
            peak = outcome.fitted.get("MIP")
        else:
            peak = only_peak(channels[number].usable) if outcome.name == NO_TAIL else None
        if isinstance(peak, Mip):
            mips[number] = peak
    shape = common_shape(list(mips.values()))
    unclear = [number for number, mip in mips.items() if not mip.shows_tail]
    if shape and unclear:
        outcomes |= measured(unclear, shape)
    return outcomes


def _row(config: Config, number: int | None) -> ChannelConfig:
    """A channel's settings, or the shared ones if the run's settings do not list it."""
    return config.channels.get(number or 0, config.rows[-1])


def _failures(refusals: Mapping[int | None, NotMeasurableError]) -> dict[str, str]:
    """One channel's reason for each kind of failure."""
    n_alike = Counter(error.name for error in refusals.values())
    failures: dict[str, str] = {}
    for number, error in refusals.items():
        more = f" (and so for {n_alike[error.name] - 1} more)" if n_alike[error.name] > 1 else ""
        failures.setdefault(error.name, Message(about_channel(number, error), more))
    return failures


def _parameters(scales: Mapping[int | None, Scale], unit: str) -> Iterator[Parameter]:
    for number, scale in scales.items():
        yield Parameter("per_photon", scale.per_photon, scale.error, unit, channel=number)
        yield from (replace(parameter, channel=number) for parameter in scale.parameters)


def _warnings(
    scales: Mapping[int | None, Scale],
    refusals: Mapping[int | None, NotMeasurableError],
    config: Config,
) -> Iterator[str]:
    """A warning for each channel that gets no scale, and then those about the others' scales."""
    for number, error in refusals.items():
        yield about_channel(number, Message("no scale, since ", error))
    if stale := [number for number in refusals if _row(config, number).energy.per_photon]:
        yield (
            f"the channels {stale[:8]} get no new scale, but the settings hold an earlier one; "
            "leave that out, so that `reco` flags their energies"
        )
    for number, scale in scales.items():
        yield from (about_channel(number, warning) for warning in scale.warnings)


def _settings(scales: Mapping[int | None, Scale], unit: str, config: Config) -> Tables:
    """No scale is shared, so a channel that has none gets no energy from another's."""
    if None in scales:
        return {"energy": {"per_photon": scales[None].per_photon, "unit": unit}}
    channels = {str(n): {"energy": {"per_photon": scale.per_photon}} for n, scale in scales.items()}
    # Without the stride, an input with only one of the boards would number its channels anew.
    stride = config.tables["input"].get("board_stride")
    numbering = {"input": {"board_stride": stride}} if stride else {}
    return {**numbering, "energy": {"unit": unit}, "channels": channels}
