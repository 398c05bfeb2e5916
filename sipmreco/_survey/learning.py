"""What is learnt from the data, once and before the loop, from a fixed part of the input."""

import functools
import logging
from collections import Counter
from collections.abc import Sequence

import numpy as np

from sipmreco._chain.charges import make_batcher
from sipmreco._chain.links import make_links
from sipmreco._errors import SettingsError, blaming
from sipmreco._hooks.settings_base import Tables
from sipmreco._hooks.stage import stages_that_give
from sipmreco._messages import Message
from sipmreco._settings.conditions.conditioned_config import Conditions, State, make_config
from sipmreco._settings.conditions.packing import packed
from sipmreco._settings.config import Config
from sipmreco._settings.detectors import with_readout_files_read
from sipmreco._settings.gain_pairs import with_low_gains, with_partners
from sipmreco._settings.loading import load_tables
from sipmreco._settings.merging import merge
from sipmreco._settings.sources import open_source, with_source
from sipmreco._settings.stored import with_stored_settings
from sipmreco._survey import background
from sipmreco._survey.batches import survey_batches
from sipmreco._survey.noise import survey_noise
from sipmreco._survey.polarity import find_polarities
from sipmreco._survey.ranges import survey_ranges
from sipmreco._survey.remarks import remarks_on_charges, remarks_on_fillers
from sipmreco._survey.sampler import (
    Survey,
    read_spread,
    some_inputs,
    survey_entries,
    with_every_channel,
)
from sipmreco._survey.sum_remarks import remarks_on_sums
from sipmreco.plugin import Batch, Stage

_MOST_REMARKS = 8
_FINEST_COUNT = 0.1
_MOST_VOLTS = 5.0
_SETTLED = {"reco": {"settled": True}}


def learn_from_files(tables: Tables, paths: Sequence[str]) -> Config:
    """The settings of a run over `paths`, with all that is learnt from the data written in."""
    if paths:
        tables = with_source(tables, paths[0])
    if tables.get("reco", {}).get("settled"):
        return usable(make_config(tables))
    tables = with_stored_settings(tables, paths)
    if tables.get("conditions"):
        return learn_for_each_range(tables, paths)
    config = Config(tables)
    make_batcher(config)  # refuses a missing scale
    # In the order of their names, so that the order in which they are given changes nothing.
    take = functools.partial(_read_inputs, sorted(paths), tables)
    return learn(config, tables, with_every_channel(take))


def _read_inputs(paths: Sequence[str], tables: Tables, times: float) -> Survey:
    """Read a survey of so many `times` the usual size from some of the files at `paths`."""
    wanted = 0
    for path in paths:  # an input without entries does not show how large they are
        with blaming(path), open_source(path, tables) as source:
            wanted = survey_entries(source) if source.n_entries else 0
        if wanted:
            break
    survey: Survey = []
    for path, share in some_inputs(paths, times * max(1, wanted)):
        with blaming(path), open_source(path, tables) as source:
            survey += read_spread(source, share)
    return survey


def learn(config: Config, tables: Tables, survey: Survey) -> Config:
    """The settings `config`, with the polarity, the noise and the stages' constants of a `survey`.

    `tables` are those from which `config` was made. Settled settings are returned as they are.
    """
    if config.reco.settled:
        return usable(config)
    remarks: list[str] = []
    config = Config(merge(merge(tables, _learnt(config, tables, survey, remarks)), _SETTLED))
    config.remarks = remarks
    return config


def learn_for_each_range(tables: Tables, paths: Sequence[str]) -> Config:
    """Settings with conditions, with what a survey of each range in the files at `paths` shows."""
    if tables.get("reco", {}).get("settled"):
        return usable(make_config(tables))
    conditions = Conditions(tables)
    learnt = []
    remarks: list[str] = []
    is_whole = not tables.get("input", {}).keys() & {"entry_start", "entry_stop"}
    for value, survey in survey_ranges(conditions, paths, conditions.base, is_whole):
        record = _learnt_in_range(conditions, value, survey, remarks)
        if record:
            learnt.append(record)
    config = make_config(merge(tables, {"conditions": {"learnt": learnt}, **_SETTLED}))
    config.remarks = list(dict.fromkeys(remarks))[:_MOST_REMARKS]
    return config


def _learnt_in_range(
    conditions: Conditions, value: int | float, survey: Survey, remarks: list[str]
) -> Tables:
    """The entry of `conditions.learnt` for the range that holds `value`; empty if there is none.

    It is learnt at the most frequent monitored values that give valid settings, since noise hardly
    depends on them. Adds to the `remarks`.
    """
    frequency: Counter[State] = Counter()
    for waveforms, _ in survey:
        for state, _, entries in conditions.states(waveforms.branches, waveforms.counts):
            frequency[state] += len(entries)
    uncovered = conditions.rows.uncovered_channels(value)
    assert uncovered is not None
    faults = []
    for state, _ in frequency.most_common():
        monitored = dict(state.monitored)
        tables = conditions.given_at(value, monitored)
        # Their waveforms are refused or flagged later, so they need no constants now.
        left_out = with_partners(uncovered, with_low_gains(tables, ())[1])
        tables = merge(tables, {"channels": {str(n): {"input": {"dead": True}} for n in left_out}})
        try:
            found = _learnt(Config(tables), tables, survey, remarks)
            found = merge(with_readout_files_read(tables), found)
        except SettingsError as error:
            faults.append(Message(f"at {conditions.describe(value, monitored)}: ", error))
        else:
            return {"at": value, "monitored": monitored, "settings": packed(found)}
    if faults and not (monitored and conditions.settings.uncovered == "flag"):
        raise SettingsError(faults[0])
    return {}


def _learnt(config: Config, given: Tables, survey: Survey, remarks: list[str]) -> Tables:
    """The settings that a survey adds to `given`, from which `config` was made.

    After the polarity, the survey passes through the stages as far as any has something to learn.
    Each stage sees what was learnt before it. Adds to the `remarks`.
    """
    found = find_polarities(config, survey)
    if found:
        config = Config(merge(given, found))
    batches = survey_batches(config, survey)
    _warn_of_other_numbers(config, batches)
    if config.takes_charges:
        remarks += remarks_on_charges(batches)
    else:
        _warn_of_volts(batches)
        remarks += remarks_on_fillers(batches)
    remarks += remarks_on_sums(config, survey)
    shot_noise_givers = stages_that_give(config.stages, background.FIELD)
    first_signal_giver = stages_that_give(config.stages, "signal_v")[:1]
    learners = [name for name, stage in config.stages.items() if stage.learn is not Stage.learn]
    names = list(config.stages)
    last = max(map(names.index, [*learners, *shot_noise_givers, *first_signal_giver]), default=-1)
    needs = [need for stage in config.stages.values() for need in stage.needs]
    for name in names[: last + 1]:
        # The noise is that of the samples as the first stage that gives the signal gets them.
        learnt = survey_noise(config, name, batches, remarks) if name in first_signal_giver else {}
        if learnt:
            found = merge(found, learnt)
            config = Config(merge(given, found))
        if name in learners:
            (link,) = make_links(config, [name], needs)
            found = merge(found, load_tables([{name: link.shared_instance.learn(batches)}]))
            config = Config(merge(given, found))
        if name != names[last] or name in shot_noise_givers:
            (link,) = make_links(config, [name], [*needs, background.FIELD, background.ERROR_FIELD])
            batches = [link(batch) for batch in batches]
    return merge(found, background.measured_backgrounds(config, batches))


def _warn_of_other_numbers(config: Config, batches: Sequence[Batch]) -> None:
    """Warn if `[channels]` and the input seem to number the channels differently."""
    seen = {channel for batch in batches for channel in np.unique(batch["channel"]).tolist()}
    unseen = config.channels.keys() - seen
    unlisted = seen - config.channels.keys()
    if unseen and (unlisted or seen == {0}):
        logging.getLogger("sipmreco").warning(
            "warning: [channels] lists %s, but the input shows %s instead; are they counted alike?",
            sorted(unseen)[:8],
            sorted(unlisted or seen)[:8],
        )


def _warn_of_volts(batches: Sequence[Batch]) -> None:
    """Warn if the samples look like an oscilloscope's volts, but are scaled as counts."""
    for batch in batches[:1]:
        is_fine = (batch["quantum"] < _FINEST_COUNT) & (batch.lengths > 0)
        is_unit = np.isin(batch["volts_per_count"], (1, 1e-3, 1e-6))
        is_small = np.abs(batch["samples"]).max(axis=1) < _MOST_VOLTS
        if (is_fine & is_small & ~is_unit).all():
            logging.getLogger("sipmreco").warning(
                "warning: the samples are small fractions, as volts are, but input.volts_per_count "
                "is %g; for samples in volts it is 1",
                batch["volts_per_count"][0],
            )


def usable(config: Config) -> Config:
    """Return settled settings, or refuse them if they lack a scale or a background's rate."""
    make_batcher(config)  # refuses a missing scale
    if any(map(background.is_measured, config.rows)):
        raise SettingsError("sipm.background_ghz cannot be measured with reco.settled: remove that")
    return config
