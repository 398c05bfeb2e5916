"""When the fit cannot vouch for a count. A flag means harm: what cannot move a count sets none.

Each rule judges a span of arrival times, which is a whole trace, a gate or a pulse.
"""

from typing import NamedTuple

import numpy as np

from sipmreco._flags import Flag
from sipmreco._physics.jit import Floats, Ints, Marks, Records

HARMLESS_SHARE = 0.03
"""A doubt of less than this share of a count, or than its error, sets no flag."""
_DARK_COUNT_PE = 2.5
"""Up to this much at an edge of the window is a dark count, perhaps with crosstalk."""
_MISSED_FLASH = 10.0
"""A window has missed its flash if so many times its own light came just before it."""
_EDGE_SIGMAS = 5.0
"""From here on, a sample at an edge of the window shows light."""
_NEGATIVE_SIGMAS, _NEGATIVE_SHARE = 6.0, 0.05
"""Negative light beyond both means that the pulse is not the declared one."""
_WORST_CHI2_NDF = 25.0
_UNKNOWN_LEVEL_SIGMAS = 2.0
"""A level that is known less well than this, in a block's noise, was not seen in the trace."""
_LOOSE_ERRORS, _LOOSE_SHARE = 30.0, 0.2
"""Nor was it if a count's error is so many times a short flash's, and such a share of the count."""
_FEW_PHOTONS = 100.0
"""Fewer saturate no sensor, and their ratio to the charge is mostly noise."""
CROWDED = 0.75
"""With light in this share of a window, little is left to show the baseline and the noise."""
LASTING_TAILS = 3.0
"""A fault casts doubt on later light for so many decay times of the pulse."""
FASTEST_EMPTYING, EMPTIEST_STEP = 1.5, 0.9
"""A flash is unresolved if the cells' charge falls by more e-folds within two resolution times,
or by more than this share in one step."""
OVERSHOOT, RINGING_OVERSHOOT, EXCESS_SIGMAS = 0.05, 0.25, 5.0
"""Charge that the cells did not have is `OVERRANGE` beyond this share of a full sensor (the second
where the unfolding blurs an edge, and so rings), plus so much noise."""


class Counted(NamedTuple):
    """Spans of the traces `owners`, from `start` to `stop` in samples, with their light."""

    owners: Ints | slice
    start: Floats
    stop: Floats
    n_pe: Floats
    n_pe_err: Floats


class Evidence(NamedTuple):
    """One row for each trace."""

    findings: Records
    models: Records
    cells: Floats
    """Those of the sensor that light reaches; infinite if it never saturates."""
    noise_v: Floats
    first_v: Floats
    """The first sample."""
    last_rise_v: Floats
    """How far the last sample lies above the last whole block."""
    onset: Floats
    steady_pe: Floats
    """What the background releases in each sample; a flash can take that much away."""


def lacks_baseline(findings: Records) -> Marks:
    """Whether light fills so much of a trace that its count hangs on an unseen baseline."""
    is_unseen = findings["level_err_v"] > _UNKNOWN_LEVEL_SIGMAS * findings["noise_v"]
    is_unseen |= (findings["lit_share"] > CROWDED) & (findings["first_lit"] <= 2)
    loose_pe = np.maximum(_LOOSE_ERRORS * findings["cell_err_pe"], _LOOSE_SHARE * findings["n_pe"])
    is_unseen |= findings["n_pe_err"] > loose_pe
    return np.asarray(is_unseen & (findings["n_pe_err"] > HARMLESS_SHARE * findings["n_pe"]))


def is_moved_by_steady_light(
    loss: Floats, steady_pe: Floats, n_pe: Floats, photons: Floats, photons_err: Floats
) -> Marks:
    """Whether undeclared light matters, which costs the share `loss` of a dim flash's charge.

    The correction magnifies that. And the count misses most of the light if `steady_pe` is more.
    """
    moved = loss * np.abs(photons) * np.maximum(1, np.abs(photons) / (np.abs(n_pe) + 1))
    is_moved = moved > np.maximum(HARMLESS_SHARE * np.abs(photons), photons_err)
    return np.asarray(is_moved | (steady_pe > np.maximum(np.abs(n_pe), photons_err)))


def is_unchecked(
    photons: Floats, n_pe: Floats, most_photons: Floats | float, most_ratio: Floats | float
) -> Marks:
    """Whether light is brighter than a scan has checked, or as saturating in a shorter time."""
    return np.asarray(
        (photons > most_photons) | (photons > np.maximum(most_ratio * n_pe, _FEW_PHOTONS))
    )


def judge(evidence: Evidence, counted: Counted) -> Ints:
    """The flags `TRUNCATED` and `MISFIT` of each span."""
    own, owners = evidence, counted.owners
    if not isinstance(owners, slice):  # `take` copies records many times faster than indexing
        own = Evidence._make(values.take(owners) for values in evidence)
    tolerance_pe = np.maximum(HARMLESS_SHARE * np.abs(counted.n_pe), counted.n_pe_err)
    is_cut = _is_cut_at_start(own, counted, tolerance_pe) | _is_cut_at_end(
        own, counted, tolerance_pe
    )
    return np.asarray(is_cut * int(Flag.TRUNCATED) | _misfits(own, counted) * int(Flag.MISFIT))


def _shown_pe(own: Evidence, volts: Floats) -> Floats:
    """The least light that lifts a sample by `volts`, or zero if noise may have."""
    return np.where(volts > _EDGE_SIGMAS * own.noise_v, volts / own.models["peak_v"], 0.0)


def _is_dark_count(own: Evidence, light_pe: Floats) -> Marks:
    """The only light of a trace is its signal, however small."""
    return np.asarray(light_pe < np.minimum(1, own.findings["inner_pe"]) * _DARK_COUNT_PE)


def _is_cut_at_start(own: Evidence, counted: Counted, tolerance_pe: Floats) -> Marks:
    found, tail = own.findings, own.models["tail"]
    earlier_pe = np.maximum(found["earlier_pe"], _shown_pe(own, own.first_v))
    straddles = (
        found["opens_on_light"] & (earlier_pe > tolerance_pe) & ~_is_dark_count(own, earlier_pe)
    )
    missed = earlier_pe > np.maximum(_DARK_COUNT_PE, _MISSED_FLASH * found["n_pe"])
    # The correction does not know which cells the earlier light has emptied.
    emptied = earlier_pe / own.cells * np.exp(-np.maximum(counted.start, own.onset) / tail)
    return np.asarray(
        (straddles | missed) & (counted.start < own.models["block"]) | (emptied > HARMLESS_SHARE)
    )


def _is_cut_at_end(own: Evidence, counted: Counted, tolerance_pe: Floats) -> Marks:
    found = own.findings
    later_pe = np.maximum(found["later_pe"], _shown_pe(own, own.last_rise_v))
    reaches = counted.stop > (found["later_cell"] - 1) * own.models["block"]
    return np.asarray(reaches & (later_pe > tolerance_pe) & ~_is_dark_count(own, later_pe))


def _misfits(own: Evidence, counted: Counted) -> Marks:
    found, block = own.findings, own.models["block"]
    error_pe = np.maximum(found["negative_err_pe"], found["cell_err_pe"])
    limit_pe = np.maximum(_NEGATIVE_SIGMAS * error_pe, _NEGATIVE_SHARE * np.abs(counted.n_pe))
    start, stop = found["negative_first_cell"] * block, found["negative_stop_cell"] * block
    limit_pe += own.steady_pe * (stop - start)
    is_negative = (
        (found["negative_pe"] > limit_pe) & (counted.start < stop) & (counted.stop > start)
    )
    return np.asarray(is_negative | found["is_unfinished"] | (found["chi2_ndf"] > _WORST_CHI2_NDF))
