"""Branches with one charge for each channel, read as waveforms of one sample."""

import dataclasses

import numpy as np

from sipmreco._errors import InputError, SettingsError
from sipmreco._io.root.nested import Nested
from sipmreco._io.root.tables import InputColumn


def as_waveforms(columns: list[InputColumn]) -> list[InputColumn]:
    """The columns that `input.charge_branch` names, each with an innermost list of one charge."""
    for column in columns:
        if column.dtype.kind not in "iuf":
            raise InputError(
                f"{column.path}: input.charge_branch '{column.name}' holds {column.type_name}, "
                "not numbers"
            )
        if columns.count(column) > 1:
            raise SettingsError(f"{column.path}: input.charge_branch names '{column.name}' twice")
    return [_with_one_sample(column) for column in columns]


def _with_one_sample(column: InputColumn) -> InputColumn:
    def load(start: int, stop: int) -> Nested:
        charges = column.load(start, stop)
        each = np.arange(len(charges.values) + 1, dtype=np.int64)
        return Nested(charges.values, (*charges.levels, each))

    return dataclasses.replace(column, shape=(*column.shape, 1), load=load)
