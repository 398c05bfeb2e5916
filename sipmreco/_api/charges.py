"""Counting the photons of bare charges: `sipmreco.correct_charge` and `sipmreco.export`."""

import functools
import os
import pickle
from collections.abc import Mapping
from typing import Any

import awkward as ak
import numpy as np
from numpy.typing import NDArray

from sipmreco._api.arguments import Name, SettingsLike, tables_of
from sipmreco._api.messages import speaks_python, warn
from sipmreco._errors import InputError
from sipmreco._io.given_array import as_awkward
from sipmreco._production.bare_charges import ChargeCounter
from sipmreco._production.export import write_corrections


@speaks_python
def correct_charge(
    n_pe: Any,
    settings: SettingsLike = None,
    channel: Any = None,
    *,
    branches: Mapping[str, Any] | None = None,
) -> Any:
    """Count the photons of flashes of a known shape from nothing but their charges.

    Args:
        n_pe: The charges in p.e., above their pedestal: a number, or an array or lists of any
            shape. `input.charge_per_pe` and `input.charge_pedestal` are not applied to them.
        settings: As for `sipmreco.reconstruct`, with the shape and the gate in `[light]`. The
            curves of the last few settings are kept, so only the first call prepares them.
        channel: One number for all charges, or numbers that broadcast against them. By default it
            is the position within the innermost list, and 0 for an array of one dimension.
        branches: With conditions, the values of the branches that these follow, such as
            `{"run": 120}`: each one number, or one for each entry.

    Returns:
        Awkward records of `n_photons`, `n_photons_err`, `n_incident` and `flags`, in the shape of
        `n_pe`. With `reco.systematics` they have the band too, and with `[energy]` the energy.
    """
    counter = _counter(pickle.dumps(tables_of(settings)))
    charges = _numbers(n_pe, "n_pe")
    branches = {name: _numbers(values, name) for name, values in (branches or {}).items()}
    if isinstance(charges, np.ndarray):
        return _of_regular(counter, charges, channel, branches)
    return _of_lists(counter, charges, channel, branches)


@speaks_python
def export(output: Name, settings: SettingsLike = None, *, overwrite: bool = False) -> None:
    """Write the curves of `correct_charge` in correctionlib's format, as `sipmreco export` does.

    Args:
        output: The JSON file to write. It is compressed if its name ends in `.gz`.
        settings: As for `correct_charge`.
        overwrite: Whether to replace an existing output.
    """
    write_corrections(tables_of(settings), os.fspath(output), overwrite=overwrite)


@functools.lru_cache(maxsize=8)
def _counter(pickled_tables: bytes) -> ChargeCounter:
    counter = ChargeCounter(pickle.loads(pickled_tables))
    warn(counter.config.notes)
    return counter


def _numbers(given: Any, argument: str) -> Any:
    """The named argument as a numpy array if it is one or a number, and else as an awkward one."""
    if isinstance(given, int | float | np.generic | np.ndarray) and not np.ma.isMA(given):
        array = np.asarray(given)
        if array.dtype.kind in "iuf":
            return array
    lists = as_awkward(given, argument)
    flat = None if lists.fields else ak.to_numpy(ak.fill_none(ak.ravel(lists), np.nan))
    if flat is None or flat.dtype.kind not in "iuf":
        raise InputError(f"{argument} must hold numbers, not {lists.type}")
    return flat if lists.ndim == 1 else ak.fill_none(lists, np.nan)


def _of_regular(
    counter: ChargeCounter, charges: NDArray[Any], channel: Any, branches: Mapping[str, Any]
) -> Any:
    """The records for a numpy array. Channels broadcast as in numpy, and branches by entry."""
    if channel is None:
        channel = np.arange(charges.shape[-1]) if charges.ndim > 1 else 0

    def spread(values: Any, name: str, by_entry: bool = False) -> NDArray[Any]:
        try:
            array = np.asarray(values)
            if by_entry:
                array = array.reshape(array.shape + (1,) * (charges.ndim - array.ndim))
            return np.broadcast_to(array, charges.shape).ravel()
        except ValueError:
            raise InputError(f"{name} does not match n_pe's shape {charges.shape}") from None

    channels = _whole(spread(_numbers(channel, "channel"), "channel"))
    values = {name: spread(given, name, by_entry=True) for name, given in branches.items()}
    counts = counter(charges.ravel(), channels, values)
    shaped = {name: flat.reshape(charges.shape or 1) for name, flat in counts.items()}
    records = ak.zip(shaped)
    return records if charges.ndim else records[0]


def _of_lists(
    counter: ChargeCounter, charges: ak.Array, channel: Any, branches: Mapping[str, Any]
) -> Any:
    """The records for lists. One list of channels serves every innermost list of its length."""
    charges = ak.from_regular(charges, axis=None)

    def spread(values: Any, name: str) -> NDArray[Any]:
        values = values.item() if getattr(values, "ndim", 1) == 0 else ak.from_regular(values, None)
        try:
            broadcast, same = ak.broadcast_arrays(values, charges)
        except ValueError:
            raise InputError(f"{name} does not match the lists of n_pe") from None
        if same.ndim != charges.ndim:
            raise InputError(f"{name} has more levels of lists than n_pe")
        return np.asarray(ak.to_numpy(ak.flatten(broadcast, axis=None)))

    channels = spread(ak.local_index(charges), "channel")
    if channel is not None:
        numbers = _numbers(channel, "channel")
        lengths = ak.flatten(ak.num(charges, axis=-1), axis=None)
        is_one_list = numbers.ndim == 1 and ak.all(lengths == len(numbers))
        channels = _whole(numbers[channels] if is_one_list else spread(numbers, "channel"))
    values = {name: spread(given, name) for name, given in branches.items()}
    records = ak.zip(counter(ak.to_numpy(ak.flatten(charges, axis=None)), channels, values))
    for axis in range(charges.ndim - 1, 0, -1):
        lengths = ak.fill_none(ak.num(charges, axis=axis), 0)
        records = ak.unflatten(records, ak.flatten(lengths, axis=None))
    return records


def _whole(channels: NDArray[Any]) -> NDArray[np.int64]:
    if channels.dtype.kind == "f" and not (np.isfinite(channels) & (channels % 1 == 0)).all():
        raise InputError("channel must hold whole numbers")
    return channels.astype(np.int64, copy=False)
