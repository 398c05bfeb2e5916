"""What is learnt from the data, once and before the loop, from a fixed part of the input."""

import logging
from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np

from sipmreco._chain.batching import Batcher
from sipmreco._chain.links import make_links
from sipmreco._errors import InputError, SettingsError, may_be_skipped
from sipmreco._hooks.settings import Tables
from sipmreco._settings.conditions.config import Conditions, State, make_config
from sipmreco._settings.conditions.packing import packed
from sipmreco._settings.config import Config, open_source, with_source
from sipmreco._settings.detectors import with_readout_files_read
from sipmreco._settings.loading import load_tables
from sipmreco._settings.merging import merge
from sipmreco._settings.stored import with_stored_settings
from sipmreco._survey import background
from sipmreco._survey.polarity import count_votes
from sipmreco._survey.ranges import survey_ranges
from sipmreco._survey.sampler import Survey, take_survey
from sipmreco.plugin import Batch, Stage

_INPUTS_TRIED = 4
_FINEST_COUNT, _MOST_VOLTS = 0.1, 5.0
_SETTLED = {"reco": {"settled": True}}


def learn_from_files(tables: Tables, paths: Sequence[str]) -> Config:
    """The settings of a run over `paths`, with all that is learnt from the data written in."""
    if paths:
        tables = with_source(tables, paths[0])
    if tables.get("reco", {}).get("settled"):
        return _usable(make_config(tables))
    tables = with_stored_settings(tables, paths)
    if tables.get("conditions"):
        return learn_for_each_range(tables, paths)
    config = Config(tables)
    batcher, survey = Batcher(config), []
    for path in paths[:_INPUTS_TRIED]:
        try:
            with open_source(path, tables) as source:
                survey += take_survey(source)
        except InputError as error:
            if not config.input.skip_bad_inputs or not may_be_skipped(error):
                raise
        if any(map(any, count_votes(_batches(batcher, survey)).values())):
            break
    return learn(config, tables, survey)


def learn(config: Config, tables: Tables, survey: Survey) -> Config:
    """`config`, which was made from `tables`, with the polarity and the stages' constants."""
    if config.reco.settled:
        return _usable(config)
    return Config(merge(merge(tables, _learnt(config, tables, survey)), _SETTLED))


def learn_for_each_range(tables: Tables, paths: Sequence[str]) -> Config:
    """The same for settings with conditions."""
    if tables.get("reco", {}).get("settled"):
        return _usable(make_config(tables))
    conditions, learnt = Conditions(tables), []
    is_whole = not tables.get("input", {}).keys() & {"entry_start", "entry_stop"}
    for value, survey in survey_ranges(conditions, paths, conditions.base, is_whole):
        if record := _learnt_in_range(conditions, value, survey):
            learnt.append(record)
    return make_config(merge(tables, {"conditions": {"learnt": learnt}, **_SETTLED}))


def _learnt_in_range(conditions: Conditions, value: int | float, survey: Survey) -> Tables:
    """With the monitors' most frequent values that are possible. Noise hardly depends on them."""
    frequency: Counter[State] = Counter()
    for waveforms, _ in survey:
        for state, _, own in conditions.states(waveforms.branches, waveforms.counts):
            frequency[state] += len(own)
    uncovered = conditions.rows.uncovered_channels(value)
    assert uncovered is not None
    faults = []
    for state, _ in frequency.most_common():
        monitored = dict(state.monitored)
        tables = conditions.given_at(value, monitored)
        # Their waveforms are refused or flagged later, so they need no constants now.
        tables = merge(tables, {"channels": {str(n): {"input": {"dead": True}} for n in uncovered}})
        try:
            found = merge(with_readout_files_read(tables), _learnt(Config(tables), tables, survey))
        except SettingsError as error:
            faults.append(f"at {conditions.describe(value, monitored)}: {error}")
        else:
            return {"at": value, "monitored": monitored, "settings": packed(found)}
    if faults and not (monitored and conditions.settings.uncovered == "flag"):
        raise SettingsError(faults[0])
    return {}


def _learnt(config: Config, given: Tables, survey: Survey) -> Tables:
    """The settings to add to `given`, from which `config` was made."""
    votes = count_votes(_batches(Batcher(config), survey))
    if found := _polarities(config, votes):
        config = Config(merge(given, found))
    batches = _batches(Batcher(config), survey)
    _warn_of_other_numbers(config, batches)
    _warn_of_volts(batches)
    names = list(config.stages)
    givers = [n for n in names if background.FIELD in (f.name for f in config.stages[n].gives)]
    learners = [n for n in names if config.stages[n].learn is not Stage.learn or n in givers]
    for name in names[: names.index(learners[-1]) + 1] if learners else ():
        needs = [need for stage in config.stages.values() for need in stage.needs]
        (link,) = make_links(config, [name], needs)
        if learnt := link.shared_instance.learn(batches):
            found = merge(found, load_tables([{name: learnt}]))
        if name != learners[-1] or name in givers:
            config = Config(merge(given, found))
            (link,) = make_links(config, [name], [*needs, background.FIELD, background.ERROR_FIELD])
            batches = [link(batch) for batch in batches]
    return merge(found, background.measured_backgrounds(config, batches))


def _warn_of_other_numbers(config: Config, batches: Sequence[Batch]) -> None:
    seen = {channel for batch in batches for channel in np.unique(batch["channel"]).tolist()}
    unseen, unlisted = config.channels.keys() - seen, seen - config.channels.keys()
    if unseen and (unlisted or seen == {0}):
        logging.getLogger("sipmreco").warning(
            "warning: [channels] lists %s, but the input shows %s instead; are they counted alike?",
            sorted(unseen)[:8],
            sorted(unlisted or seen)[:8],
        )


def _warn_of_volts(batches: Sequence[Batch]) -> None:
    """An oscilloscope stores volts or millivolts, to which a digitizer's step does not apply."""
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


def _usable(config: Config) -> Config:
    Batcher(config)  # refuses a missing scale
    if any(map(background.is_measured, config.rows)):
        raise SettingsError("sipm.background_ghz cannot be measured with reco.settled: remove that")
    return config


def _batches(batcher: Batcher, survey: Survey) -> list[Batch]:
    return list(_joined(batch for piece in survey for _, batch in batcher.batches(*piece)))


def _joined(batches: Iterator[Batch]) -> Iterator[Batch]:
    """One batch for each time step and width."""
    groups: dict[tuple[float, int], list[Batch]] = {}
    for batch in batches:
        groups.setdefault((batch.sample_ns, batch["samples"].shape[1]), []).append(batch)
    for (sample_ns, _), group in groups.items():
        fields = {
            name: np.concatenate([batch[name] for batch in group]) for name in group[0].fields
        }
        lengths = np.concatenate([batch.lengths for batch in group])
        yield Batch(fields, sample_ns, lengths, np.concatenate([batch.rows for batch in group]))


def _polarities(config: Config, votes: dict[int, tuple[int, int]]) -> Tables:
    """Settings for all that is "auto": the majority's, and that of channels that clearly differ."""

    def is_auto(channel: int) -> bool:
        own = config.channels.get(channel)
        return (own.input if own else config.input).polarity == "auto"

    votes = {channel: counts for channel, counts in votes.items() if is_auto(channel)}
    balance = sum((up - down) / (up + down + 1) for up, down in votes.values())
    common, other = ("negative", "positive") if balance < 0 else ("positive", "negative")
    channels = {}
    for channel in {*votes, *filter(is_auto, config.channels)}:
        up, down = votes.get(channel, (0, 0))
        agreeing, against = (down, up) if balance < 0 else (up, down)
        if against > 2 * agreeing or config.input.polarity != "auto":
            polarity = other if against > 2 * agreeing else common
            channels[str(channel)] = {"input": {"polarity": polarity}}
    shared = {"input": {"polarity": common}} if config.input.polarity == "auto" else {}
    return shared | ({"channels": channels} if channels else {})
