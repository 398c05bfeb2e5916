"""The stages of a run, made and called in order."""

import dataclasses
from collections.abc import Iterable, Sequence
from typing import Any

import awkward as ak
import numpy as np
from numpy.typing import NDArray

from sipmreco._errors import SettingsError, SipmrecoError
from sipmreco._hooks.stage import PER_GATE, Field, is_list
from sipmreco._io.columns import as_lists, from_lists
from sipmreco._settings.config import Config
from sipmreco._settings.registry import registry
from sipmreco.plugin import Batch, Detector, Run, Stage


def make_run(
    config: Config, name: str, detectors: Sequence[Detector], wanted: frozenset[str]
) -> Run:
    """The constants of the run, as the named stage sees them."""
    settings = {stage: [row.stages[stage] for row in config.rows] for stage in config.stages}
    return Run(
        detectors=detectors,
        settings=settings[name],
        wanted=wanted,
        preset=config.reco.preset,
        seed=config.reco.seed,
        channels=tuple(config.channels),
        gates={gate: np.array([row.gates[gate] for row in config.rows]) for gate in config.gates},
        stage_settings=settings,
        noise=config.noise_models,
        lights=[row.light for row in config.rows],
    )


class Link:
    """One stage, with an instance for each group of channels that share its settings."""

    def __init__(
        self, config: Config, name: str, detectors: Sequence[Detector], wanted: frozenset[str]
    ) -> None:
        self.name = name
        self.kind = config.stages[name]
        self._wanted = wanted
        run = make_run(config, name, detectors, wanted)
        settings = run.settings
        self._n_gates = len(config.gates)
        common = set(config.common_keys[name])
        ignored = {*self.kind.channel_keys, *common}
        distinct = {id(of_row): of_row for of_row in settings}
        text_of = {key: one.model_dump_json(exclude=ignored) for key, one in distinct.items()}
        texts = [text_of[id(of_row)] for of_row in settings]
        groups = dict(zip(texts, settings, strict=True))
        numbers = {text: number for number, text in enumerate(groups)}
        self._group_of_row = np.array([numbers[text] for text in texts])
        self._instances = [self.kind(group, run) for group in groups.values()]

    @property
    def shared_instance(self) -> Stage:
        """The instance for channels without settings of their own."""
        return self._instances[int(self._group_of_row[-1])]

    def __call__(self, batch: Batch) -> Batch:
        """The batch with this stage's fields added."""
        if len(self._instances) == 1:
            given, kept = self._checked(self._instances[0], batch)
        else:
            kept = None
            groups = self._group_of_row[batch.rows]
            members = {group: np.flatnonzero(groups == group) for group in np.unique(groups)}
            parts = [
                self._checked(self._instances[group], part_of(batch, positions))[0]
                for group, positions in members.items()
            ]
            order = np.argsort(np.concatenate(list(members.values())))
            given = {
                name: np.concatenate([part[name] for part in parts])[order] for name in parts[0]
            }
        replaced = given.keys() & batch.fields.keys() - {"flags"}
        workings = {} if replaced else dict(batch.workings)
        if kept is not None:
            workings[self.name] = kept
        return dataclasses.replace(batch, fields={**batch.fields, **given}, workings=workings)

    def _checked(self, stage: Stage, batch: Batch) -> tuple[dict[str, Any], Any]:
        """Run the stage. Returns its fields, as it has declared them, and its workings or None."""
        try:
            returned = dict(stage.process(batch))
        except (SipmrecoError, MemoryError):
            raise
        except Exception as error:
            raise self._fault(f"failed: {type(error).__name__}: {error}") from error
        declared = {field.name: field for field in self.kind.gives if field.name != "flags"}
        workings = None if "workings" in declared else returned.pop("workings", None)
        # A stage may add to the flags of gates and lists without declaring them, as to `flags`.
        for per in dict.fromkeys(field.per for field in declared.values() if field.per):
            name = f"{per}_flags"
            if name in returned and name in batch.fields:
                declared[name] = Field(name, "bits", "", "uint32", per=per)
        if undeclared := returned.keys() - declared.keys() - {"flags", "cleared_flags"}:
            raise self._fault(f"gave '{min(undeclared)}', which it does not declare")
        kept = batch["flags"]
        if "cleared_flags" in returned and "cleared_flags" not in declared:
            kept = kept & ~np.asarray(returned["cleared_flags"]).astype(np.uint32)
        given = {"flags": kept | np.asarray(returned.get("flags", 0)).astype(np.uint32)}
        for name, field in declared.items():
            is_unused = name not in self._wanted or (field.per == PER_GATE and not self._n_gates)
            if name not in returned and is_unused:
                continue
            if name not in returned:
                raise self._fault(
                    f"did not give '{name}' with the shape {self._shape(field, batch)}"
                )
            conform = self._lists if is_list(field) else self._array
            given[name] = conform(field, returned[name], batch)
            if name == f"{field.per}_flags" and name in batch.fields:
                given[name] = _with_bits(batch[name], given[name])
        return given, workings

    def _shape(self, field: Field, batch: Batch) -> tuple[int, ...]:
        if field.per_sample:
            return batch["samples"].shape
        return (len(batch), self._n_gates) if field.per == PER_GATE else (len(batch),)

    def _array(self, field: Field, values: Any, batch: Batch) -> NDArray[Any]:
        try:
            array = np.asarray(values, field.dtype, order="C")
            array = array if array.flags.writeable else array.copy()
        except (TypeError, ValueError):
            array = None
        if array is None or array.shape != self._shape(field, batch):
            raise self._fault(
                f"did not give '{field.name}' with the shape {self._shape(field, batch)}; "
                "a field that holds lists is declared with `per`"
            )
        return array

    def _lists(self, field: Field, values: Any, batch: Batch) -> Any:
        try:
            numbers, counts = from_lists(values)
        except (TypeError, ValueError):
            counts = np.zeros((0, 0), np.int64)
        if counts.shape != (len(batch),):
            raise self._fault(f"did not give '{field.name}' as a list of numbers for each waveform")
        if isinstance(values, ak.Array) and numbers.dtype == field.dtype:
            return values
        return as_lists(numbers.astype(field.dtype, copy=False), counts)

    def _fault(self, cause: str) -> SettingsError:
        package = registry().stages.packages[self.name]
        return SettingsError(f"the stage '{self.name}' of the package {package} {cause}")


def _with_bits(flags: Any, more: Any) -> Any:
    if isinstance(flags, np.ndarray):
        return flags | more
    values, counts = from_lists(flags)
    return as_lists(values | from_lists(more)[0], counts)


def make_links(
    config: Config,
    names: Iterable[str],
    outputs: Iterable[str],
    detectors: Sequence[Detector] | None = None,
) -> list[Link]:
    """Make the named stages. They are told that `outputs` and their own needs are wanted."""
    names = list(names)
    detectors = detectors or config.detectors
    wanted = frozenset(outputs).union(*(config.stages[name].needs for name in names))
    return [Link(config, name, detectors, wanted) for name in names]


def part_of(batch: Batch, chosen: NDArray[Any]) -> Batch:
    """The chosen waveforms of a batch."""
    fields = {name: values[chosen] for name, values in batch.fields.items()}
    return Batch(fields, batch.sample_ns, batch.lengths[chosen], batch.rows[chosen])
