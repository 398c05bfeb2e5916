"""The rules that name a channel as dead, noisy, hot, weak or often flagged in one run."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from sipmreco._flags import Flag
from sipmreco._physics.jit import Floats, Ints, Marks
from sipmreco._physics.thresholds import SEEN_SIGMAS
from sipmreco._report import findings as say
from sipmreco._report.channel_sums import ChannelSums, ratio
from sipmreco._report.constants import Constants
from sipmreco._report.expected_light import Expectation, even_light, expected_light, of_neighbours
from sipmreco._report.findings import Finding, Kind, describe_flag, percent, rounded
from sipmreco._report.peers import (
    FEWEST_CHANNELS,
    against_the_others,
    median_of_known,
    robust_sigma,
)

_SIGMAS = 4.0
"""A channel is named only if it is this far off, besides being off by the factors below."""
_DEAD_SHARE = 0.05
_WEAK_SHARE = 2 / 3
_LOW_GAIN_SHARE = 0.75
_NOISY_FACTOR = 2.0
_BRIGHT_FACTOR = 2.0
_HOT_FACTOR = 5.0
_FLAGGED_FACTOR = 3.0
OFTEN = 0.1
"""The share of a channel's waveforms from which a flag or a stray hit is worth naming."""

_SURELY_FOUND_SHARE = 0.4
"""A channel counts as checked if it would have been named with this share of its light."""
_CORRECTION_ERR = 0.1
"""Constants that are a little off move a count by this share of its correction."""
_LEAST_FLASH_PHOTONS = 5.0
_FEWEST_TO_NAME_A_BRIGHT_ONE = 12
_DIM_PHOTONS = 100.0
"""More light than this may raise the noise that is learnt from the run itself."""
_LIKE_LIGHT_SHARE = 0.25
"""A channel with this share of the light of another may draw the same flags."""
_NEARLY_ALWAYS = 0.9
_FEWEST_TO_COUNT = 10
_NOT_FROM_LIGHT = Flag.EMPTY | Flag.BAD_SAMPLES | Flag.UNCOVERED


@dataclass(frozen=True)
class Judgement:
    """The faults of one run, and the channels in which it could have shown each kind."""

    findings: list[Finding]
    is_checked: dict[Kind, Marks]
    relative_light: Floats
    """Each channel's light over what was expected, where a weak one would show; else NaN."""
    relative_light_err: Floats


@dataclass(frozen=True)
class _Comparison:
    """A measure of each channel's light beside its expectation."""

    noun: str
    photons: Floats
    expected: Expectation
    relative_err: Floats

    @property
    def shares(self) -> Floats:
        return ratio(self.photons, self.expected.photons)

    @property
    def sigmas(self) -> Floats:
        return np.asarray(np.log(np.maximum(self.shares, 1e-9)) / self.relative_err)

    def reason(self, place: int) -> str:
        found = rounded(round(self.photons[place], 2))
        expected = rounded(self.expected.photons[place])
        return f"{self.noun} {found} photons, where {self.expected.basis_of(place)} {expected}"


class Judge:
    """Compares the channels of one run with each other."""

    def __init__(
        self,
        channels: Ints,
        positions: Floats,
        constants: Constants,
        sums: ChannelSums,
        stray_hits: Floats,
    ) -> None:
        self._channels = channels
        self._positions = positions
        self._constants = constants
        self._sums = sums
        self._stray_hits = stray_hits
        self._mean = self._compare_mean_light()
        self._flash = self._compare_flashes()
        self._noise_factors, self._noise_reasons = self._compare_noise()

    def judgement(self) -> Judgement:
        """Apply all rules. A channel may be found faulty in several ways."""
        findings = [
            *self._dead(),
            *self._intermittent(),
            *self._noisy(),
            *self._hot(),
            *self._bright(),
            *self._weak_by_settings(),
            *self._weak(),
            *self._often_flagged(),
        ]
        light = self._flash or self._mean
        is_sensitive = _SIGMAS * light.relative_err < -np.log(_SURELY_FOUND_SHARE)
        is_weak_checked = is_sensitive & ~np.isnan(light.shares) & ~light.expected.is_lower_bound
        is_checked: dict[Kind, Marks] = {
            "dead": self._can_show_dead() | self._has_flashes(),
            "noisy": ~np.isnan(self._noise_factors),
            "hot": self._shows_dark_counts(),
            "weak": is_weak_checked,
        }
        shares = np.where(is_weak_checked, light.shares, np.nan)
        is_dark = self._is_dark()
        shares[is_dark] = self._mean.shares[is_dark]
        return Judgement(findings, is_checked, shares, np.where(is_dark, 0.0, light.relative_err))

    def _compare_mean_light(self) -> _Comparison:
        light = self._sums.light
        relative_err = ratio(self._sums.light_err, light)
        expected = expected_light(light, relative_err, self._positions)
        return self._comparison("Its mean light is", light, relative_err, expected)

    def _compare_flashes(self) -> _Comparison | None:
        """Muons or gamma rays give each channel like flashes, however unevenly they hit them."""
        photons, relative_err = self._sums.typical_flash()
        expected = even_light(photons, relative_err)
        if expected is None or expected.photons[0] < _LEAST_FLASH_PHOTONS:
            return None
        # The dark counts of a channel that was hardly hit must not pass for its flashes.
        is_hit = (photons > _LEAST_FLASH_PHOTONS) | (self._sums.light > 1)
        photons = np.where(is_hit, photons, np.nan)
        return self._comparison("Its typical flash has", photons, relative_err, expected)

    def _comparison(
        self, noun: str, photons: Floats, relative_err: Floats, expected: Expectation
    ) -> _Comparison:
        from_correction = _CORRECTION_ERR * np.fmax(self._sums.correction - 1, 0)
        error = np.sqrt(relative_err**2 + expected.relative_err**2 + from_correction**2)
        return _Comparison(noun, photons, expected, error)

    def _compare_noise(self) -> tuple[Floats, list[str]]:
        """Each channel's noise over the others', and the reason for those that are noisy."""
        is_raised = self._constants.may_hold_light & (self._sums.light > _DIM_PHOTONS)
        measures = {
            "white noise": self._constants.white_noise,
            "noise": np.where(is_raised, np.nan, self._sums.noise),
        }
        largest = np.full(len(self._channels), np.nan)
        reasons = [""] * len(self._channels)
        for name, counts in measures.items():
            factors, sigmas = against_the_others(counts)
            largest = np.fmax(largest, factors)
            for place in _where((factors > _NOISY_FACTOR) & (sigmas > _SIGMAS)):
                reasons[place] = (
                    f"Its {name} is {rounded(counts[place])} counts, where the others have "
                    f"{rounded(counts[place] / factors[place])}"
                )
        return largest, reasons

    def _can_show_dead(self) -> Marks:
        return _DEAD_SHARE * self._mean.expected.photons > 2 * self._sums.light_err

    def _is_dark(self) -> Marks:
        """Channels with sound waveforms, but with next to none of the light that is expected."""
        sums = self._sums
        # What a dead channel shows is noise, which may lie above zero by chance.
        is_dark = sums.light < _DEAD_SHARE * self._mean.expected.photons + 2 * sums.light_err
        return is_dark & self._can_show_dead() & (sums.n_counted >= sums.n_waveforms / 2)

    def _has_flashes(self) -> Marks:
        return self._sums.light > np.maximum(1.0, _SIGMAS * self._sums.light_err)

    def _dead(self) -> Iterator[Finding]:
        sums = self._sums
        is_marked = self._constants.is_marked_dead
        for place in _where(is_marked):
            yield self._finding(place, "dead", "The settings mark it as dead", say.ALREADY_MARKED)
        n_uncovered = sums.n_with_flag[:, _bit(Flag.UNCOVERED)]
        is_empty = (sums.n_counted == 0) & (sums.n_waveforms > n_uncovered)
        for place in _where(is_empty & ~is_marked):
            reason = "All its waveforms are empty or flat, or the conditions mark it as dead"
            yield self._finding(place, "dead", reason, say.REPAIR_DEAD)
        for place in _where(self._is_dark()):
            yield self._finding(place, "dead", self._mean.reason(place), say.REPAIR_DEAD)

    def _intermittent(self) -> Iterator[Finding]:
        """Flashes of the usual size, but missing from entries in which all the others have one."""
        sums = self._sums
        lit_shares = ratio(sums.n_lit, sums.n_counted)
        usual = median_of_known(lit_shares)
        if self._flash is None or not usual > _NEARLY_ALWAYS:
            return
        missed = sums.n_counted * (usual - lit_shares)
        is_missing = (lit_shares < _NEARLY_ALWAYS * usual) & (missed >= _FEWEST_TO_COUNT)
        for place in _where(is_missing & (self._flash.shares > _WEAK_SHARE)):
            reason = (
                f"It has no light in {percent(1 - lit_shares[place])} of the entries, but flashes "
                "of the usual size in the rest; the others have light in nearly all"
            )
            yield self._finding(place, "dead", reason, say.REPAIR_INTERMITTENT)

    def _noisy(self) -> Iterator[Finding]:
        for place, reason in enumerate(self._noise_reasons):
            if reason:
                yield self._finding(place, "noisy", reason, say.REPAIR_NOISY)

    def _shows_dark_counts(self) -> Marks:
        """Flashes leave too little of a waveform to measure them well."""
        is_dark = self._sums.n_lit < 0.5 * self._sums.n_counted
        has_peers = len(self._channels) >= FEWEST_CHANNELS
        least_seen = SEEN_SIGMAS * self._constants.dark_pe_per_ns_err
        may_hide_them = least_seen > _HOT_FACTOR * self._usual_dark_rate()
        return (self._constants.has_pedestal_run | is_dark) & has_peers & ~may_hide_them

    def _usual_dark_rate(self) -> float:
        """In p.e. for each ns; an upper limit where the rates are too low to measure."""
        constants = self._constants
        rates = np.fmax(constants.dark_pe_per_ns, SEEN_SIGMAS * constants.dark_pe_per_ns_err)
        return float(median_of_known(rates))

    def _hot(self) -> Iterator[Finding]:
        if len(self._channels) < FEWEST_CHANNELS:
            return
        # Dense dark counts pass for noise, and are known by its shape.
        rates = self._constants.dark_pe_per_ns
        usual_rate = self._usual_dark_rate()
        for place in _where(rates > _HOT_FACTOR * usual_rate):
            reason = (
                f"Its baseline has the shot noise of {rounded(1e3 * rates[place])} MHz of dark "
                f"counts or stray light, where the others have at most {1e3 * usual_rate:.2g} MHz"
            )
            yield self._finding(place, "hot", reason, say.REPAIR_HOT)

        shares = ratio(self._stray_hits, self._sums.n_counted)
        usual_share = float(median_of_known(shares))
        limits = _HOT_FACTOR * usual_share * self._sums.n_counted
        is_hot = (shares > OFTEN / 2) & _is_significantly_above(self._stray_hits, limits)
        for place in _where(is_hot):
            reason = (
                f"It fires on its own, and at no fixed time, in {percent(shares[place])} of its "
                f"waveforms; the others do in {percent(usual_share)}"
            )
            yield self._finding(place, "hot", reason, say.REPAIR_HOT)

    def _bright(self) -> Iterator[Finding]:
        """One channel far above even light. A beam would light its neighbours too."""
        if self._flash is None or len(self._channels) < _FEWEST_TO_NAME_A_BRIGHT_ONE:
            return
        shares = self._flash.shares
        is_raised = shares > 1 / _WEAK_SHARE
        is_in_a_spot = median_of_known(of_neighbours(shares, self._positions)) > 1 / _WEAK_SHARE
        if is_raised.mean() > OFTEN:
            return
        is_bright = (shares > _BRIGHT_FACTOR) & (self._flash.sigmas > _SIGMAS) & ~is_in_a_spot
        for place in _where(is_bright):
            yield self._finding(place, "hot", self._flash.reason(place), say.REPAIR_BRIGHT)

    def _weak(self) -> Iterator[Finding]:
        light = self._flash or self._mean
        for place in _where((light.shares < _WEAK_SHARE) & (light.sigmas < -_SIGMAS)):
            yield self._finding(place, "weak", light.reason(place), say.REPAIR_WEAK)

    def _weak_by_settings(self) -> Iterator[Finding]:
        """A calibration takes a low gain out of the counts, so only its constants show it."""
        constants = self._constants
        for name, values, limit, remedy in (
            ("overvoltage", constants.overvoltage_v, _LOW_GAIN_SHARE, say.REPAIR_LOW_GAIN),
            ("p.e.", constants.template_area, _LOW_GAIN_SHARE, say.REPAIR_LOW_GAIN),
            ("light yield", 1 / constants.energy_per_photon, _WEAK_SHARE, say.REPAIR_LOW_YIELD),
        ):
            shares, sigmas = against_the_others(np.where(constants.is_marked_dead, np.nan, values))
            is_low = (shares < limit) & (sigmas < -_SIGMAS)
            if is_low.mean() > 1 / 4:  # so many are another kind of sensor or amplifier
                continue
            for place in _where(is_low):
                reason = f"In the settings, its {name} is {percent(shares[place])} of the others'"
                yield self._finding(place, "weak", reason, remedy)

    def _often_flagged(self) -> Iterator[Finding]:
        sums = self._sums
        if len(self._channels) < FEWEST_CHANNELS:
            return
        shares = ratio(sums.n_with_flag, sums.n_waveforms[:, None])
        is_bright = sums.light > max(_BRIGHT_FACTOR * np.median(sums.light), _LEAST_FLASH_PHOTONS)
        usual_shares = median_of_known(shares.T)
        for place, bit in np.argwhere(shares > OFTEN):
            usual = usual_shares[bit]
            peers = "the others"
            may_come_from_light = not _NOT_FROM_LIGHT & (1 << int(bit))
            if may_come_from_light and self._is_common_at_its_light(place, bit):
                continue
            if may_come_from_light and is_bright[place]:
                # Bright light draws flags in a good channel, but then also in the brighter ones.
                is_brighter = sums.light > sums.light[place]
                if is_brighter.sum() < FEWEST_CHANNELS - 1:
                    continue
                if np.mean(shares[is_brighter, bit] > OFTEN) > OFTEN:
                    continue
                usual = np.median(shares[is_brighter, bit])
                peers = "brighter channels"
            limit = _FLAGGED_FACTOR * usual * sums.n_waveforms[place]
            if _is_significantly_above(sums.n_with_flag[place, bit], limit):
                flag = describe_flag(int(bit))
                reason = (
                    f"{percent(shares[place, bit])} of its waveforms are {flag.name} "
                    f"({flag.meaning}), and {percent(usual)} in {peers}"
                )
                yield self._finding(place, "often flagged", reason, flag.remedy)

    def _is_common_at_its_light(self, place: int, bit: int) -> bool:
        """Shared constants that are off flag many well-lit channels, and each to another degree.

        A small difference between two channels then changes the odds of the flag by a large
        factor. So a channel must stand out from the scatter of those odds, not just their median.
        """
        sums = self._sums
        light = sums.light
        is_peer = np.maximum(light, _LEAST_FLASH_PHOTONS) > _LIKE_LIGHT_SHARE * light[place]
        is_peer[place] = False
        n_flagged = sums.n_with_flag[:, bit]
        shares = ratio(n_flagged, sums.n_waveforms)
        n_flagged_peers = np.sum(shares[is_peer] >= min(OFTEN, shares[place] / _FLAGGED_FACTOR))
        if n_flagged_peers > max(1, OFTEN * is_peer.sum()):
            return True
        if is_peer.sum() < FEWEST_CHANNELS - 1 or not np.median(n_flagged[is_peer]):
            return False
        log_odds = np.log((n_flagged + 1) / (sums.n_waveforms - n_flagged + 1))
        excess = log_odds[place] - np.median(log_odds[is_peer])
        return bool(excess < _SIGMAS * robust_sigma(log_odds[is_peer]))

    def _finding(self, place: int, kind: Kind, reason: str, remedy: str) -> Finding:
        return Finding(int(self._channels[place]), kind, reason, remedy)


def _is_significantly_above(counts: Floats, limits: Floats) -> Marks:
    """By two sigma, since the limits lie well above the usual counts already."""
    return np.asarray((counts > limits + 2 * np.sqrt(limits)) & (counts >= _FEWEST_TO_COUNT))


def _where(is_chosen: Marks) -> list[int]:
    return [int(place) for place in np.flatnonzero(is_chosen)]


def _bit(flag: Flag) -> int:
    return int(flag).bit_length() - 1
