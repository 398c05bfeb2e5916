"""The functions that `sipmreco` exports."""

import logging
import os
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import awkward as ak
import numpy as np
from numpy.typing import ArrayLike, NDArray

from sipmreco._chain.chain import Chain
from sipmreco._chain.chunks import ChunkSize
from sipmreco._errors import InputError
from sipmreco._io.arrays import ArraySource
from sipmreco._loop import event_loop
from sipmreco._production import run
from sipmreco._production.summary import Summary
from sipmreco._settings.config import Config
from sipmreco._settings.loading import Layer, load_tables
from sipmreco._settings.stored import over_stored
from sipmreco._simulation.files import write_simulation
from sipmreco._simulation.response import expected_pe
from sipmreco._simulation.simulator import Simulator
from sipmreco._survey.learning import learn
from sipmreco._survey.sampler import take_survey

SettingsLike = Layer | Sequence[Layer] | None
"""A TOML file's name, a dict such as `{"sipm.type": "ideal"}`, or a list; later ones win."""

_Name = str | os.PathLike[str]


def reconstruct(waveforms: Any, settings: SettingsLike = None) -> ak.Array:
    """Count the photons in an array of [entry][sample] or [entry][channel][sample].

    Returns records with the branches of the `reco` tree, in the shape of the waveforms, and the
    resolved settings in `.attrs["settings"]`. What `simulate` returns brings its own settings.
    """
    array, stored = _as_array(waveforms), {}
    if "waveform" in array.fields:
        array, stored = array["waveform"], array.attrs.get("settings", {})
    if array.fields or array.ndim not in (2, 3):
        raise InputError(
            f"waveforms must be [entry][sample] or [entry][channel][sample]: {array.type}"
        )
    if ak.backend(array) == "typetracer":  # dask-awkward asks for the result's type
        empty = reconstruct(ak.typetracer.length_zero_if_typetracer(array), settings)
        return ak.Array(empty.layout.to_typetracer(forget_length=True))
    tables, source = over_stored(stored, _tables(settings)), ArraySource(array)
    config = learn(Config(tables), tables, take_survey(source))
    for note in config.notes:
        logging.getLogger("sipmreco").info(note)
    whole = ChunkSize(max(1, source.n_entries))
    chain = Chain(config)
    (records,) = event_loop(source, chain, 0, source.n_entries, whole)
    if array.ndim == 2:
        records = ak.without_field(records, "channel")
    elif not any(field.per for field in chain.fields):  # a list belongs to a whole entry
        records = ak.zip({name: records[name] for name in records.fields}, depth_limit=2)
    return ak.Array(records, attrs={"settings": config.tables})


def reconstruct_files(
    inputs: _Name | Iterable[_Name],
    output: _Name,
    settings: SettingsLike = None,
    *,
    jobs: int | None = None,
    chunk: int | None = None,
    client: Any = None,
    resume: bool = False,
    overwrite: bool = False,
) -> Summary:
    """Do what `sipmreco reco` does, in `jobs` threads or on a `dask.distributed` client."""
    return run.reconstruct_files(
        inputs,
        output,
        _tables(settings),
        jobs=jobs,
        chunk=chunk,
        client=client,
        resume=resume,
        overwrite=overwrite,
    )


def simulate(settings: SettingsLike = None, **keys: Any) -> ak.Array:
    """Simulate records of `waveform`, `n_photons_true` and `n_pe_true`.

    The keywords are the keys of `[simulate]`, such as `photons`, `light`, `events` and `seed`.
    """
    simulator = Simulator(_tables(settings, {"simulate": keys}))
    pieces = list(simulator.pieces())
    columns = {name: np.concatenate([piece[name] for piece in pieces]) for name in pieces[0]}
    return ak.Array(columns, attrs={"settings": simulator.stored_tables})


def simulate_file(
    output: _Name, settings: SettingsLike = None, *, overwrite: bool = False, **keys: Any
) -> None:
    """Do what `sipmreco simulate` does. The keywords are those of `simulate`."""
    simulator = Simulator(_tables(settings, {"simulate": keys}))
    write_simulation(simulator, os.fspath(output), overwrite=overwrite)


def response(
    settings: SettingsLike = None,
    *,
    photons: ArrayLike,
    light: str | Sequence[float] = "box:100",
    channel: int = 0,
) -> NDArray[np.float64]:
    """The p.e. that each of `photons` is expected to release, free of noise.

    `light` is a shape as in `simulate`, or arrival times in ns that stand for one.
    """
    shape = light if isinstance(light, str) else tuple(light)
    return expected_pe(_tables(settings), photons, shape, channel)


def _tables(settings: SettingsLike, *later: Mapping[str, Any]) -> dict[str, Any]:
    layers = settings if isinstance(settings, list | tuple) else [settings]
    return load_tables([layer for layer in (*layers, *later) if layer is not None])


def _as_array(waveforms: Any) -> ak.Array:
    if isinstance(waveforms, np.ndarray) and waveforms.dtype.kind in "iuf":
        native = np.float32 if waveforms.dtype == np.float16 else waveforms.dtype.newbyteorder("=")
        waveforms = waveforms.astype(native, copy=False)
    elif isinstance(waveforms, np.ndarray) and waveforms.dtype == object:
        waveforms = waveforms.tolist()
    try:
        return waveforms if isinstance(waveforms, ak.Array) else ak.Array(waveforms)
    except (TypeError, ValueError) as error:
        raise InputError(f"waveforms must be an array of numbers: {error}") from None
