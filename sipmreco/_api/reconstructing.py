"""Counting the photons in arrays: `sipmreco.reconstruct` and `sipmreco.Reconstructor`."""

import functools
import pickle
from collections.abc import Callable
from typing import Any

import awkward as ak

from sipmreco._api.arguments import GivesSettings, SettingsLike, tables_of
from sipmreco._api.messages import speaks_python, warn
from sipmreco._api.mistaken_charges import refuse_charge_settings, refuse_charges
from sipmreco._chain.chain import Chain
from sipmreco._chain.conditioned import make_chain
from sipmreco._errors import SettingsError
from sipmreco._hooks.settings_base import Tables
from sipmreco._io.arrays import ArraySource, Choices, InMemory
from sipmreco._io.given_array import GivenArray
from sipmreco._production.in_memory import reconstruct_array
from sipmreco._production.summary import summarize_records
from sipmreco._settings.conditions.conditioned_config import ConditionedConfig, make_config
from sipmreco._settings.config import Config
from sipmreco._settings.merging import merge
from sipmreco._survey.background import is_measured
from sipmreco._survey.learning import usable
from sipmreco.plugin import Stage


@speaks_python
def reconstruct(waveforms: Any, settings: SettingsLike = None, channel: Any = None) -> Any:
    """Count the photons in waveforms that are in memory.

    Args:
        waveforms: Raw samples, as an array or list of [sample], [entry][sample] or
            [entry][channel][sample]. Or records, whose fields are read as a file's branches are;
            the samples are in `input.branch`, or else in `waveform`. What `simulate` returns
            brings its settings along.
        settings: A TOML file's name, a dict such as `{"sipm.type": "ideal"}`, the result of a
            calibration or of `inspect`, or a list of these, in which later ones win.
        channel: The waveforms' channel numbers: one for all, one for each waveform, or, for
            [entry][channel][sample], one list for all entries. By default they are those in
            `input.channel_branch`, or else the positions within an entry.

    Returns:
        Awkward records with the branches of the `reco` tree, in the shape of the waveforms. The
        resolved settings are in `.attrs["settings"]`.
    """
    if _is_typetracer(waveforms):
        return _type_of(functools.partial(reconstruct, settings=settings), waveforms, channel)
    array = InMemory(waveforms, channel)
    tables = tables_of(settings)
    refuse_charge_settings(tables)
    refuse_charges(array.given, tables)
    records, config, chain = reconstruct_array(array, tables)
    source = ArraySource(array.given, config.input)
    warn([*config.notes, *source.warnings(), *summarize_records(records, config).warnings()])
    return _in_shape(records, source, config, chain)


class Reconstructor(GivesSettings):
    """`reconstruct` for a run that comes in chunks: prepared once, and cheap to call.

    It learns nothing from the waveforms, so no result depends on how they are cut into chunks.
    It can be pickled, and threads may share one.

    Args:
        settings: Settings that leave nothing to be learnt. These are the `.attrs["settings"]` of
            what `reconstruct` has returned, `inspect` of an output, or your own with a polarity
            and the result of `calibrate.pedestal`.
    """

    @speaks_python
    def __init__(self, settings: SettingsLike) -> None:
        config = _settled(tables_of(settings))
        warn(config.notes)
        self._pickled_tables = pickle.dumps(config.tables)
        self._prepared = _Prepared(config)

    @property
    def settings(self) -> Tables:
        """A copy of the resolved settings, as nested dicts."""
        tables: Tables = pickle.loads(self._pickled_tables)
        return tables

    @speaks_python
    def __call__(self, waveforms: Any, channel: Any = None, *, first_entry: int = 0) -> Any:
        """Count the photons in one chunk.

        Args:
            waveforms: As for `reconstruct`.
            channel: As for `reconstruct`.
            first_entry: The number of the chunk's first entry in its file. Messages count from
                it, and so do the random numbers of the paper preset.

        Returns:
            Awkward records, as from `reconstruct`.
        """
        if _is_typetracer(waveforms):
            return _type_of(self, waveforms, channel)
        config = self._prepared.config
        chain = self._prepared.chain
        source = ArraySource(GivenArray(waveforms, channel), config.input, self._prepared.choices)
        if not self._prepared.was_called:
            self._prepared.was_called = True
            warn(source.warnings())
        if config.input.board_stride is None and len(source.boards()) > 1:
            raise SettingsError(
                f"the waveforms come from the boards {sorted(source.boards())}, but the settings "
                "were settled for one board; settle them on waveforms of all boards"
            )
        chunk = source.read(0, source.n_entries, chain.branches)
        return _in_shape(chain.process(chunk, int(first_entry)), source, config, chain)

    def __getstate__(self) -> bytes:
        return self._pickled_tables

    def __setstate__(self, pickled_tables: bytes) -> None:
        self._pickled_tables = pickled_tables
        self._prepared = _prepared_from(pickled_tables)


class _Prepared:
    """What a `Reconstructor` keeps from call to call."""

    def __init__(self, config: Config) -> None:
        self.config = config
        self.chain = make_chain(config)
        self.choices: Choices = {}
        self.was_called = False


@functools.lru_cache(maxsize=4)
def _prepared_from(pickled_tables: bytes) -> _Prepared:
    """A worker may unpickle its processor for every chunk, and should prepare it only once."""
    return _Prepared(make_config(pickle.loads(pickled_tables)))


def _settled(tables: Tables) -> Config:
    """The checked settings. Those that a survey of the data would add to are refused."""
    refuse_charge_settings(tables)
    config = make_config(merge(tables, {"reco": {"settled": True}}))
    lacking = [] if tables.get("reco", {}).get("settled") else _left_to_learn(config)
    if lacking:
        raise SettingsError(
            f"a Reconstructor learns nothing from its chunks, and these settings lack "
            f"{' and '.join(lacking)}. Settle them on a sample of the run: pass "
            '`reconstruct(sample, settings).attrs["settings"]`, or `inspect(OUTPUT)` of a '
            "short `reco`"
        )
    return usable(config)


def _left_to_learn(config: Config) -> list[str]:
    if isinstance(config, ConditionedConfig):
        return ["what is learnt for each range of the conditions"]
    live = [row for row in config.rows if not row.input.dead]
    lacking = []
    if any(row.input.polarity == "auto" for row in live):
        lacking.append("input.polarity")
    if config.noise_models is None:
        lacking.append("the noise")
    if any(map(is_measured, live)):
        lacking.append("a number for sipm.background_ghz")
    for name, stage in config.stages.items():
        if stage.learn is not Stage.learn and stage.must_learn:
            lacking.append(f"what the stage '{name}' learns")
    return lacking


def _in_shape(records: ak.Array, source: ArraySource, config: Config, chain: Chain) -> Any:
    """The loop's records in the shape of the waveforms, with the settings attached."""
    layout = records.layout
    columns = dict(zip(layout.fields, layout.contents, strict=True))
    has_lists = columns["flags"].is_list
    if not has_lists:
        if not source.is_numbered and "channel" not in config.output.copy_branches:
            del columns["channel"]
        layout = ak.contents.RecordArray(list(columns.values()), list(columns))
    elif not (config.sums or any(field.per for field in chain.fields)):  # those are an entry's
        layout = _zipped(columns, has_copies=bool(config.output.copy_branches))
    shaped = ak.Array(layout, attrs={"settings": config.tables})
    return shaped[0] if source.is_one_waveform and not has_lists else shaped


def _zipped(columns: dict[str, Any], has_copies: bool) -> Any:
    """A list of records for each entry, from lists that have an item for each waveform."""
    if has_copies:
        return ak.zip(columns, depth_limit=2, highlevel=False)
    # These lists are known to be alike, and `ak.zip` takes a millisecond to find that out.
    items = ak.contents.RecordArray([lists.content for lists in columns.values()], list(columns))
    return ak.contents.ListOffsetArray(columns["flags"].offsets, items)


def _is_typetracer(given: Any) -> bool:
    return isinstance(given, ak.Array) and ak.backend(given) == "typetracer"


def _type_of(count: Callable[..., Any], waveforms: Any, channel: Any) -> ak.Array:
    """The type of the result, which dask-awkward asks for with arrays that hold no data."""
    if _is_typetracer(channel):
        channel = ak.typetracer.length_zero_if_typetracer(channel)
    empty = count(ak.typetracer.length_zero_if_typetracer(waveforms), channel=channel)
    return ak.Array(empty.layout.to_typetracer(forget_length=True))
