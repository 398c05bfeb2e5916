"""One channel's waveforms, to be reconstructed with trial constants of its sensor."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sipmreco._calibration.loading import Piece
from sipmreco._chain.batching import Batcher, channel_numbers
from sipmreco._chain.links import make_links, part_of
from sipmreco._errors import InputError, SettingsError
from sipmreco._hooks.settings_base import Tables
from sipmreco._hooks.stage import stages_that_give
from sipmreco._io.urls import public_name
from sipmreco._messages import Argument, Message
from sipmreco._settings.config import Config
from sipmreco._settings.detectors import make_detector
from sipmreco._settings.merging import merge
from sipmreco._survey.learning import learn
from sipmreco.plugin import Batch, Detector, Flag

UNUSABLE = Flag.EMPTY | Flag.BAD_SAMPLES | Flag.NO_BASELINE | Flag.CLIPPED | Flag.TRUNCATED
"""Faults of the waveform itself. The other flags may only say that the constants are wrong."""

_PLAIN_RECO = {
    "reco": {"preset": "default", "systematics": False, "shares": False},
    "output": {"details": False},
}


class Channel:
    """One channel of a run, whose waveforms can be reconstructed again and again.

    `survey` holds some pieces of the run that share their settings; polarity and noise are learnt
    from them, once. `number` may be None if they have only one channel.
    """

    def __init__(
        self, survey: Sequence[Piece], number: int | None, *, with_timing: bool = False
    ) -> None:
        tables = merge(survey[0].tables, _PLAIN_RECO)
        tables = merge(tables, {"output": {"timing": with_timing}})
        name = public_name(survey[0].path)
        seen = np.unique(np.concatenate([channel_numbers(p.waveforms) for p in survey])).tolist()
        if not seen:
            raise InputError(f"{name}: its entries hold no waveforms")
        if number not in seen and (number is not None or len(seen) > 1):
            raise SettingsError(
                Message(
                    f"{name}: choose one of its channels with ",
                    Argument("channel"),
                    f": {seen[:16]}",
                )
            )
        self.number: int = seen[0] if number is None else number
        for_this_channel = tables.get("channels", {}).get(str(self.number), {})
        self.is_one_of_many = len(seen) > 1 or "sipm" in for_this_channel
        self.numbering = survey[0].numbering
        self.given = channel_tables(tables, self.number)
        self.detector = make_detector(self.given)[0]
        pieces = [(piece.waveforms, piece.first_entry) for piece in survey]
        self._config = learn(Config(tables), tables, pieces)
        self._batcher = Batcher(self._config)

    def batches(self, piece: Piece) -> Iterator[tuple[NDArray[np.int64], Batch]]:
        """The channel's waveforms in `piece`, with their positions there."""
        for positions, batch in self._batcher.batches(piece.waveforms, piece.first_entry):
            chosen = batch["channel"] == self.number
            if chosen.any():
                yield positions[chosen], part_of(batch, chosen)

    def settings_of_giver(self, name: str) -> Any:
        """The settings of the stage that gives that field, with what it has learnt."""
        stage = stages_that_give(self._config.stages, name)[0]
        return self._config.rows[-1].stages[stage]

    def gives(self, name: str) -> bool:
        """Whether any stage gives that field."""
        return bool(stages_that_give(self._config.stages, name))

    def process(
        self, batches: Iterable[Batch], detector: Detector, *wanted: str, after: str = ""
    ) -> list[Batch]:
        """Run a part of the chain on the `batches`, with the trial `detector`, and return them.

        That part ends with the last stage that gives one of the `wanted` fields. It begins with the
        first stage, or behind the one that gives the field `after`, which the batches already have.
        """
        # A calibration judges the free unfolding, whatever is known of the light's shape.
        shape_fits = stages_that_give(self._config.stages, "from_shape")
        stages = {name: one for name, one in self._config.stages.items() if name not in shape_fits}
        n_stages_to_get = {
            field.name: count
            for count, stage in enumerate(stages.values(), start=1)
            for field in stage.gives
        }
        if missing := [name for name in wanted if name not in n_stages_to_get]:
            raise SettingsError(f"reco.stages: this calibration needs one that gives {missing[0]}")
        first = n_stages_to_get.get(after, 0)
        stop = max(n_stages_to_get[name] for name in wanted)
        names = list(stages)[first:stop]
        # What any stage needs is kept too, so that a later call can go on from here.
        later = [need for stage in stages.values() for need in stage.needs]
        detectors = [detector] * len(self._config.rows)
        done = list(batches)
        for link in make_links(self._config, names, [*wanted, *later], detectors):
            done = [link(batch) for batch in done]
        return done


def channel_tables(tables: Tables, number: int | None) -> Tables:
    """A channel's `sipm` and `readout` as they were given, before a type fills them in."""
    merged = merge(tables, tables.get("channels", {}).get(str(number), {}))
    return {name: merged.get(name, {}) for name in ("sipm", "readout")}


def sensor_settings(sipm: Tables, channel: int | None) -> Tables:
    """Settings that give the table `sipm` to one channel, or to all if `channel` is None."""
    return {"sipm": sipm} if channel is None else {"channels": {str(channel): {"sipm": sipm}}}
