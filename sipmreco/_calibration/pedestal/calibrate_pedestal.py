"""From the inputs to the result of `calibrate pedestal`."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import scipy.fft

from sipmreco._builtin.front_end import FrontEnd, width_of
from sipmreco._calibration.by_channel import Workers
from sipmreco._calibration.pedestal.dark_run import CHANNEL_SAMPLES, DarkRun, Where, read_dark_run
from sipmreco._calibration.pedestal.measuring import Measured, measure_channel
from sipmreco._calibration.result import Calibration, NotMeasurableError, Panel, Parameter, Series
from sipmreco._calibration.traces.fixed_pattern import samples_there, without_lines
from sipmreco._chain.links import make_run
from sipmreco._hooks.settings_base import Tables
from sipmreco._messages import Message
from sipmreco._settings.noise_models import TABLE, dump_model
from sipmreco._survey.noise import FEWEST_FOR_A_LEVEL, choose_waveforms, thinned
from sipmreco._survey.remarks import remarks_on_fillers
from sipmreco.plugin import Batch, Flag

_MOST_DRAWN = 6
_ENOUGH_FOR_A_PATTERN = 50


def calibrate_pedestal(
    paths: Sequence[str], tables: Tables, where: Where, workers: Workers | None = None
) -> Calibration:
    """Measure every channel of the inputs, in the waveforms whose branches have these values."""
    run = read_dark_run(paths, tables, where)
    front_end = FrontEnd(make_run(run.config, "pedestal", run.config.detectors, frozenset()))
    usable = {
        number: thinned(batch, CHANNEL_SAMPLES)
        for number, batch in choose_waveforms(run.batches)
        if len(batch) >= FEWEST_FOR_A_LEVEL and not (batch["flags"] & Flag.BAD_SAMPLES).all()
    }

    def measure(_: int, batch: Batch) -> Measured | str | None:
        """The result, or why the channel is not dark."""
        channel = front_end.channel(batch.rows[0], batch.sample_ns, width_of(batch))
        try:
            return measure_channel(batch, channel, run.knows_pulse)
        except NotMeasurableError as error:
            return Message(error)

    outcomes = (workers or Workers()).map(measure, usable)
    results = {number: one for number, one in outcomes.items() if isinstance(one, Measured)}
    lit = {number: one for number, one in outcomes.items() if isinstance(one, str)}

    numbers = np.unique(np.concatenate([batch["channel"] for batch in run.batches])).tolist()
    is_numbered = numbers != [0]
    if lit:
        reason = next(iter(lit.values()))
        prefix = f"in the channels {list(lit)[:8]}, " if is_numbered else ""
        panels = [_mean_panel(number, usable[number]) for number in list(lit)[:_MOST_DRAWN]]
        return Calibration(kind="pedestal", failures={"flashes": prefix + reason}, panels=panels)
    if not results:
        reason = f"no channel has {FEWEST_FOR_A_LEVEL} sound waveforms; record some hundreds"
        reasons = [*remarks_on_fillers(run.batches), reason]
        return Calibration(kind="pedestal", failures={"too_few": reasons[0]})
    models = {str(number): dump_model(one.noise) for number, one in results.items()}
    drawn = sorted(results, key=lambda number: -results[number].noise.sample_rms)[:_MOST_DRAWN]
    return Calibration(
        kind="pedestal",
        parameters=[
            parameter
            for number, one in results.items()
            for parameter in _parameters(one, number if is_numbered else None, run.knows_pulse)
        ],
        warnings=list(_warnings(run, results, numbers)),
        settings={**run.numbering, TABLE: models},
        record={"waveforms": min(len(one.batch) for one in results.values())},
        panels=[panel for number in sorted(drawn) for panel in _panels(number, results[number])],
    )


def _parameters(measured: Measured, channel: int | None, knows_pulse: bool) -> Iterator[Parameter]:
    """The rows that are printed for one channel, with their statistical errors."""
    noise, learnt, batch = measured
    assert noise.level is not None
    count = len(batch)
    level, spread = noise.level
    level_errs = learnt.fitted.findings["shown_level_err_v"] / batch["volts_per_count"]
    scatter = float(np.hypot(spread, np.median(level_errs)))
    correlation = noise.autocovariance(int(batch.lengths.max())) / noise.block_rms**2
    # Correlated samples count as fewer.
    n_independent = batch.lengths.sum() / (2 * correlation @ correlation - 1)
    pattern_rms = float(np.std(noise.pattern or 0.0))
    values = {
        "level": (level, scatter / count**0.5),
        "level_spread": (spread, scatter / (2 * count) ** 0.5),
        "noise_rms": (noise.sample_rms, noise.sample_rms / (2 * n_independent) ** 0.5),
        "pattern_rms": (pattern_rms, noise.sample_rms / count**0.5),
    }
    for name, (value, error) in values.items():
        yield Parameter(name, value, error, "counts", channel=channel)
    if knows_pulse:
        rates = 1e3 * learnt.fitted.findings["n_pe"] / (batch.lengths * batch.sample_ns)
        yield Parameter(
            "dark_mhz", rates.mean(), rates.std() / count**0.5, "p.e./us", channel=channel
        )


def _warnings(run: DarkRun, results: Mapping[int, Measured], numbers: list[int]) -> Iterator[str]:
    """What the user should know of the run. `numbers` are all its channels, measured or not."""

    def named(channels: list[int]) -> str:
        return f" in the channels {channels[:8]}" if len(numbers) > 1 else ""

    yield from remarks_on_fillers(run.batches)
    dead = [number for number, row in run.config.channels.items() if row.input.dead]
    lacking = [number for number in numbers if number not in results and number not in dead]
    if lacking:
        yield (
            f"the channels {lacking[:8]} have too few sound waveforms, and get no model; `reco` "
            "flags them NOISY"
        )
    dense = [number for number, one in results.items() if one.learnt.hidden_pe]
    if dense:
        yield (
            f"some dark counts{named(dense)} are too dense or too small to fit, and are taken for "
            "noise and pedestal; to keep them apart, record the run below the breakdown voltage"
        )
    few = [
        n
        for n, one in results.items()
        if one.noise.pattern and len(one.batch) < _ENOUGH_FOR_A_PATTERN
    ]
    if few:
        yield f"the fixed pattern{named(few)} holds much noise; record some hundreds of waveforms"


def _mean_panel(number: int, batch: Batch) -> Panel:
    is_there = samples_there(batch)
    mean = np.sum(batch["samples"] * is_there, axis=0) / np.maximum(is_there.sum(axis=0), 1)
    kept = is_there.any(axis=0)
    series = Series("mean", np.flatnonzero(kept) * batch.sample_ns, mean[kept], style="line")
    return Panel("time (ns)", "counts", [series], f"Channel {number}: the mean waveform")


def _panels(number: int, measured: Measured) -> list[Panel]:
    """The fixed pattern, and the run's spectrum against that of the noise model."""
    noise, _, batch = measured
    length = batch["samples"].shape[1]
    times_ns = np.arange(length) * batch.sample_ns
    pattern = Series("fixed pattern", times_ns, noise.pattern or 0 * times_ns, style="line")

    is_there = samples_there(batch)
    spectra = scipy.fft.rfft(without_lines(batch["samples"], is_there))
    shown = np.sum(np.abs(spectra) ** 2, axis=0) / is_there.sum()
    tapered = noise.autocovariance(length) * (1 - np.arange(length) / length)
    modelled = 2 * scipy.fft.rfft(tapered).real - tapered[0]
    mhz = 1e3 * scipy.fft.rfftfreq(length, batch.sample_ns)
    series = [
        Series("run, with its dark counts", mhz[2:], np.sqrt(shown[2:])),
        Series("noise model", mhz[2:], np.sqrt(modelled[2:].clip(0)), style="line"),
    ]
    return [
        Panel("time (ns)", "counts", [pattern], f"Channel {number}: the fixed pattern"),
        Panel("frequency (MHz)", "counts", series, f"Channel {number}: the noise", True, True),
    ]
