"""Remembering what depends only on which bins are lit, and not on the samples.

The traces of a run come to the same few *patterns* of lit bins again and again. For each, the
Cholesky factor and every error are fixed, and the fit is a linear filter on the samples. So these
are worked out once, and then looked up. A result is the same to the last bit either
way, so it does not depend on the traces before it.

A *key* is a hash of 64 bits of all that an entry depends on. Its low bits choose the entry's slot,
where it replaces any other.
"""

import numpy as np

from sipmreco._physics.jit import Record, Records, subroutine

Key = np.uint64

PATTERN = np.dtype(
    [
        ("key", "u8"),
        ("has_room", "?"),  # its columns fit into the memory
        ("count", "i8"),  # of its columns
        ("shelf_at", "i8"),  # where they are kept
        ("level_level", "f8"),  # the products of level and slope, without what the columns describe
        ("level_slope", "f8"),
        ("slope_slope", "f8"),
    ],
    align=True,
)
FORM = np.dtype(
    [
        ("key", "u8"),
        ("norm", "f8"),  # a variance or an energy, for a baseline that is known
        ("on_level", "f8"),  # how much it depends on level and slope
        ("on_slope", "f8"),
        ("least", "f8"),  # for a box: a floor under its energy, against rounding
        ("tail_bin", "i8"),  # the next lit bin
        ("tail", "f8"),  # and the light in that which cancels the box's tail
    ],
    align=True,
)
"""What a pattern says of one range of lit bins, or of one box of dark bins."""
RANGE = 0
BOX = 1
PATTERN_SLOTS = 2**10
FORM_SLOTS = 2**13
"""Both are powers of two."""


@subroutine
def key_with(key: Key, number: int | np.int64 | Key) -> Key:
    """The key for all that `key` stands for, and a `number`. It is the mixer of SplitMix64."""
    bits = key + Key(number) + Key(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> Key(30))) * Key(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> Key(27))) * Key(0x94D049BB133111EB)
    return bits ^ (bits >> Key(31))


@subroutine
def form_key(pattern_key: Key, kind: int, start: int, stop: int) -> Key:
    """The key of a `RANGE` or a `BOX` from `start` to `stop`, which are below 2**30 in size."""
    return key_with(pattern_key, np.int64((start << 32) + (stop << 1) + kind))


@subroutine
def slot_of(slots: Records, key: Key) -> Record:
    """The slot for a `key`. It holds that entry if it has that key."""
    return slots[key & Key(len(slots) - 1)]
