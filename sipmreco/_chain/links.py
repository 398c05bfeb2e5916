"""The stages of a run, made and called in order."""

import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sipmreco._errors import SettingsError, SipmrecoError
from sipmreco._settings.config import Config
from sipmreco._settings.registry import registry
from sipmreco.plugin import Batch, Detector, Run, Stage


class Link:
    """One stage, with an instance for each group of channels that share its settings."""

    def __init__(
        self, config: Config, name: str, detectors: Sequence[Detector], wanted: frozenset[str]
    ) -> None:
        self.name, self.kind, self._wanted = name, config.stages[name], wanted
        settings = [row.stages[name] for row in config.rows]
        run = Run(
            detectors=detectors,
            settings=settings,
            wanted=wanted,
            preset=config.reco.preset,
            seed=config.reco.seed,
        )
        shared = [s.model_dump_json(exclude=set(self.kind.channel_keys)) for s in settings]
        groups = dict(zip(shared, settings, strict=True))
        numbers = {key: number for number, key in enumerate(groups)}
        self._group_of_row = np.array([numbers[key] for key in shared])
        self._instances = [self.kind(group, run) for group in groups.values()]

    @property
    def shared_instance(self) -> Stage:
        """The instance for channels without settings of their own."""
        return self._instances[int(self._group_of_row[-1])]

    def __call__(self, batch: Batch) -> Batch:
        """The batch with this stage's fields added."""
        if len(self._instances) == 1:
            given = self._checked(self._instances[0], batch)
        else:
            given, groups = {}, self._group_of_row[batch.rows]
            for group in np.unique(groups):
                chosen = groups == group
                for name, part in self._checked(
                    self._instances[group], part_of(batch, chosen)
                ).items():
                    if name not in given:
                        given[name] = np.zeros((len(batch), *part.shape[1:]), part.dtype)
                    given[name][chosen] = part
        return dataclasses.replace(batch, fields={**batch.fields, **given})

    def _checked(self, stage: Stage, batch: Batch) -> dict[str, NDArray[Any]]:
        try:
            returned: Mapping[str, Any] = dict(stage.process(batch))
        except (SipmrecoError, MemoryError):
            raise
        except Exception as error:
            raise self._fault(f"failed: {type(error).__name__}: {error}") from error
        declared = {field.name: field for field in self.kind.gives if field.name != "flags"}
        for name in returned.keys() - declared.keys() - {"flags"}:
            raise self._fault(f"gave '{name}', which it does not declare")
        given = {"flags": batch["flags"] | np.asarray(returned.get("flags", 0)).astype(np.uint32)}
        for name, field in declared.items():
            if name not in returned and name not in self._wanted:
                continue
            shape = batch["samples"].shape if field.per_sample else (len(batch),)
            if name not in returned or np.shape(returned[name]) != shape:
                raise self._fault(f"did not give '{name}' with the shape {shape}")
            given[name] = np.require(returned[name], field.dtype, ["C", "W"])
        return given

    def _fault(self, cause: str) -> SettingsError:
        package = registry().stages.packages[self.name]
        return SettingsError(f"the stage '{self.name}' of the package {package} {cause}")


def make_links(
    config: Config,
    names: Iterable[str],
    outputs: Iterable[str],
    detectors: Sequence[Detector] | None = None,
) -> list[Link]:
    """The named stages, which are to give the fields `outputs`."""
    names, detectors = list(names), detectors or [row.detector for row in config.rows]
    wanted = frozenset(outputs).union(*(config.stages[name].needs for name in names))
    return [Link(config, name, detectors, wanted) for name in names]


def part_of(batch: Batch, chosen: NDArray[Any]) -> Batch:
    """The chosen waveforms of a batch."""
    fields = {name: values[chosen] for name, values in batch.fields.items()}
    return Batch(fields, batch.sample_ns, batch.lengths[chosen], batch.rows[chosen])
