"""The table `[sums]`: named sets of channels, whose counts are added up in each entry."""

import re
from collections import Counter
from collections.abc import Collection
from typing import Any

from sipmreco._errors import SettingsError
from sipmreco._hooks.settings_base import Tables
from sipmreco._settings.validation import as_table

TABLE = "sums"
Members = tuple[int, ...] | None
"""The channels of a sum; None stands for all."""

_ALL = "all"
_RANGE = re.compile(r"([0-9]{1,18})(?:\s*(?:-|\u2013|\.\.)\s*([0-9]{1,18}))?")
_LONGEST_RANGE = 10**6


def check_sums(table: Any, gates: Collection[str]) -> dict[str, Members]:
    """The channels of each sum."""
    sums = {}
    for name, given in as_table(table, TABLE).items():
        if not re.fullmatch(r"[a-z_][a-z0-9_]*", name):
            raise SettingsError(
                f"{TABLE}.{name}: a sum's name starts its branches' names, so it must be of "
                "letters, digits and '_', and not begin with a digit"
            )
        if name in gates:
            raise SettingsError(f"{TABLE}.{name} has the name of a gate; rename one of them")
        sums[name] = _members(given, f"{TABLE}.{name}")
    return sums


def dump_sums(sums: dict[str, Members]) -> Tables:
    """As plain data, which `check_sums` takes."""
    return {name: _ALL if members is None else list(members) for name, members in sums.items()}


def _members(given: Any, key: str) -> Members:
    if isinstance(given, str):
        items: list[Any] = given.strip().strip("[]").split(",")
    else:
        items = list(given) if isinstance(given, list | tuple | range | set) else [given]
    if [str(item).strip().lower() for item in items] == [_ALL]:
        return None
    parts = [_channels_in(item) for item in items]
    if not parts or not all(parts):
        raise SettingsError(
            f'{key} = {given!r}: write the channels\' numbers, as in [0, 1, 2] or "0-15, 20", '
            f'or "{_ALL}"'
        )
    times_named = Counter(channel for part in parts for channel in part)
    channel, times = times_named.most_common(1)[0]
    if times > 1:
        raise SettingsError(f"{key} names channel {channel} twice")
    return tuple(sorted(times_named))


def _channels_in(item: Any) -> range:
    """One number, or a range with both its ends. It is empty for anything else."""
    if isinstance(item, float) and item.is_integer():
        item = int(item)
    found = _RANGE.fullmatch(str(item).strip())
    if found is None:
        return range(0)
    channels = range(int(found[1]), int(found[2] or found[1]) + 1)
    return channels if len(channels) <= _LONGEST_RANGE else range(0)
