"""Learning how the light rises, from edges whose true times nobody knows.

The steps between an edge's crossings do not depend on when its light began. So the light is
changed until trial flashes have the same mean steps as the recorded ones.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from sipmreco._builtin.timing.edge_light import LEAST_TOLERANCE, SHORTEST_NS, EdgeLight
from sipmreco._builtin.timing.estimator import (
    N_STEPS,
    phase_terms,
    regress,
    step_covariance,
    steps_ns,
)
from sipmreco._builtin.timing.trial_flashes import (
    MOST_PHASES,
    N_OCTAVES,
    RISE_FROM,
    WHOLE_PULSE_NS,
    Channel,
    Drawn,
    TrialFlashes,
    mean_rise,
    rise_ns,
)
from sipmreco._physics.jit import Floats, Ints, Marks, Records
from sipmreco._physics.timing.crossings import FRACTIONS

_N_TRIALS = 1536
_FEWEST_TRIALS = 256
_MOST_POOLED = 12
_FEWEST_CHOSEN = 8
_ROUNDS = 5
_TRIMMED = 0.02
"""So many of the steps at either end count as no more extreme than the next."""
_MEAN_TOLERANCE = 0.003
"""The share of a step to which the trial flashes are right."""
_SHARING_TOLERANCE = 0.03
"""Channels whose steps agree to this share have one light."""
_WORTH_MORE_TERMS = 30.0
"""In chi2."""
_SHORTER = np.geomspace(1, 1 / 16, 9)
_USUAL_RISE_NS = 0.5
_USUAL_RISE_SHARE = 0.3
_RISE_LOG_SIGMA = 1.5
"""Where the edge does not show it, the rise is a scintillator's, or this share of the decay."""
_CHANGES = np.array([0.08, 0.35, 0.15, 0.3])
"""The steps of the derivatives by log(decay), log(rise), tail and log(blur)."""


class Recorded(NamedTuple):
    """A channel's pulses in the survey."""

    channel: Channel
    read: Callable[[float], Records]
    """Their `EDGE` records, for a `reach_ns`."""
    charge_pe: Floats


class _Misfit(NamedTuple):
    """How a channel's edges differ from trial flashes."""

    residuals_ns: Floats
    """[edge, step]."""
    trial_residuals_ns: Floats
    trial_steps_ns: Floats

    def mean_ns(self) -> Floats:
        return _trimmed_mean(self.residuals_ns) - _trimmed_mean(self.trial_residuals_ns)

    def whitening(self, tolerance: float) -> Floats:
        """The matrix that turns `mean_ns` into independent numbers with an error of one."""
        share = 1 / len(self.residuals_ns) + 1 / len(self.trial_residuals_ns)
        scaled = self.trial_residuals_ns * math.sqrt(share)
        covariance = step_covariance(scaled, self.trial_steps_ns, tolerance)
        return np.linalg.inv(np.linalg.cholesky(covariance))

    def chi2(self, tolerance: float) -> float:
        return float(np.sum((self.whitening(tolerance) @ self.mean_ns()) ** 2))

    def tolerance(self) -> float:
        """The share of each step by which a typical edge must be allowed to differ."""
        for tolerance in LEAST_TOLERANCE * 1.5 ** np.arange(12):
            covariance = step_covariance(self.trial_residuals_ns, self.trial_steps_ns, tolerance)
            whitened = np.linalg.solve(np.linalg.cholesky(covariance), self.residuals_ns.T)
            if np.median(np.sum(whitened**2, axis=0)) < 1.5 * N_STEPS:
                break
        return float(tolerance)


class _Comparison:
    """A channel's brightest edges, and the random part of as bright trial flashes."""

    def __init__(self, recorded: Recorded, light: EdgeLight, n_trials: int) -> None:
        self._trials = TrialFlashes(recorded.channel, light)
        edges = recorded.read(self._trials.window.reach_ns)
        scale = np.arange(N_OCTAVES)
        by_height = np.interp(_log(edges["height_v"]), _log(self._trials.heights_v()), scale)
        by_charge = by_height
        if edges["is_clipped"].any():
            by_charge = np.interp(_log(recorded.charge_pe), _log(self._trials.charges_pe()), scale)
        octaves = np.where(edges["is_clipped"], by_charge, by_height)
        chosen = _most_telling(edges, octaves, recorded.channel.detector.sensor.lit_cells)
        self._edges = edges[chosen]
        if not len(chosen):
            raise _NoEdgesError
        random = np.random.RandomState(0)
        parents = random.choice(chosen, n_trials)
        self._drawn: Drawn = self._trials.draw(
            octaves[parents] + random.uniform(-0.4, 0.4, n_trials), random
        )
        self._rails_v = edges["height_v"][parents] if self._edges["is_clipped"][0] else None

    def misfit(self, light: EdgeLight | None = None) -> _Misfit:
        """Against the first light, or against a similar one with the same random numbers."""
        flashes = self._trials
        if light is not None:
            flashes = TrialFlashes(flashes.channel, light, flashes.window)
        trials = flashes.read(self._drawn, self._rails_v)
        trials = trials[np.isfinite(steps_ns(trials).sum(axis=1))]
        if len(trials) < _FEWEST_TRIALS // 4:
            raise _NoEdgesError
        steps = steps_ns(trials)
        terms, recorded_terms = _terms(trials, self._edges, self._rails_v is None)
        coefficients, trial_residuals_ns = regress(terms, steps)
        residuals_ns = steps_ns(self._edges) - recorded_terms @ coefficients
        return _Misfit(residuals_ns, trial_residuals_ns, steps)


class _NoEdgesError(Exception):
    """Too few of the recorded or of the trial flashes have a whole edge."""


def learn_lights(channels: Mapping[int, Recorded]) -> dict[int, EdgeLight]:
    """The light of each channel that shows some. Those with the same light are fitted together."""
    waiting = sorted(channels, key=lambda number: -len(channels[number].charge_pe))
    lights: dict[int, EdgeLight] = {}
    while waiting:
        first, *waiting = waiting
        try:
            light = _fit([channels[first]], _first_guess(channels[first], _with_usual_rise))
            usual_chi2 = _sharing_chi2(channels[first], light)
            limit = 4 * N_STEPS + 2 * usual_chi2
            alike = [n for n in waiting if _sharing_chi2(channels[n], light) < limit]
            if alike:
                light = _fit([channels[n] for n in (first, *alike)][:_MOST_POOLED], light)
        except _NoEdgesError:
            continue
        lights |= dict.fromkeys([first, *alike], light)
        waiting = [number for number in waiting if number not in lights]
    return dict(sorted(lights.items()))


def _sharing_chi2(recorded: Recorded, light: EdgeLight) -> float:
    try:
        return _Comparison(recorded, light, _FEWEST_TRIALS).misfit().chi2(_SHARING_TOLERANCE)
    except _NoEdgesError:
        return math.inf


def _first_guess(recorded: Recorded, of_length: Callable[[float], EdgeLight]) -> EdgeLight:
    """The light of this family whose flashes are as steep as the brightest edges."""
    edges = recorded.read(WHOLE_PULSE_NS)
    is_whole = np.isfinite(rise_ns(edges))
    if not is_whole.any():
        raise _NoEdgesError
    is_free = is_whole & ~edges["is_clipped"]
    are_free = is_free.sum() >= _enough(is_whole)
    among = is_free if are_free else is_whole
    is_bright = among & (recorded.charge_pe >= np.median(recorded.charge_pe[among]))
    wanted_ns = np.median(rise_ns(edges)[is_bright])

    def is_too_quick(light: EdgeLight) -> bool:
        if are_free:
            shares = np.array([FRACTIONS[RISE_FROM], FRACTIONS[0]])
            return bool(np.ptp(mean_rise(recorded.channel, light, shares)) < wanted_ns)
        try:
            misfit = _Comparison(recorded, light, _FEWEST_TRIALS).misfit()
        except _NoEdgesError:
            return False
        return bool(misfit.mean_ns()[:RISE_FROM].sum() > 0)

    # A slow decay hardly changes the edge, unless a rail hides most of it.
    low, high = np.log([0.02 * wanted_ns, (10 if are_free else 300) * wanted_ns])
    for _ in range(6):
        middle = (low + high) / 2
        light = of_length(math.exp(middle))
        if is_too_quick(light):
            low = middle
        else:
            high = middle
    if not TrialFlashes(recorded.channel, light).is_coarse:
        return light
    # Straight lines between few samples make an edge look slower than it is.
    shorter = [of_length(math.exp(middle) * share) for share in _SHORTER]
    return min(shorter, key=lambda one: _sharing_chi2(recorded, one))


def _enough(is_whole: Marks) -> int:
    """The fewest edges of one kind that are fitted, among these."""
    return max(1, min(_FEWEST_CHOSEN, int(is_whole.sum()) // 2))


def _with_usual_rise(decay_ns: float) -> EdgeLight:
    decay_ns = min(decay_ns, 1e6)
    return EdgeLight(rise_ns=min(_USUAL_RISE_NS, _USUAL_RISE_SHARE * decay_ns), decay_ns=decay_ns)


def _nearly_gaussian(length_ns: float) -> EdgeLight:
    """Light of about this length that is mostly blur, as that of an LED or a laser is."""
    blur = {"blur_ns": min(0.8 * length_ns, 1e6)}
    return _with_usual_rise(0.15 * length_ns).model_copy(update=blur)


def _fit(channels: Sequence[Recorded], start: EdgeLight) -> EdgeLight:
    """The light with a rise and one decay time, or with a tail and a blur if that is needed."""
    light, chi2 = _gauss_newton(channels, start)
    blurred = light.model_copy(update={"blur_ns": 0.3 * light.rise_ns})
    richer_starts: list[Callable[[], EdgeLight]] = [
        lambda: _first_guess(channels[0], _nearly_gaussian),
        lambda: blurred,
    ]
    for richer_start in [] if start.blur_ns else richer_starts:
        if chi2 > N_STEPS * len(channels) + _WORTH_MORE_TERMS:
            try:
                fitted, richer_chi2 = _gauss_newton(channels, richer_start())
            except _NoEdgesError:  # this start is too far from the edges
                continue
            if richer_chi2 < 0.5 * (chi2 - _WORTH_MORE_TERMS):
                light = fitted
                chi2 = richer_chi2
    # The last digits differ between processors, and the settings should not.
    return EdgeLight(**{key: float(f"{value:.3g}") for key, value in light.model_dump().items()})


def _gauss_newton(channels: Sequence[Recorded], light: EdgeLight) -> tuple[EdgeLight, float]:
    """The best light of those that the fit meets, and its chi2. Without a blur, it has no tail."""
    n_free = 4 if light.blur_ns else 2
    n_trials = max(_FEWEST_TRIALS, _N_TRIALS // len(channels) // MOST_PHASES * MOST_PHASES)
    best = light, math.inf
    for rounds_left in reversed(range(_ROUNDS + n_free)):
        comparisons = [_Comparison(recorded, light, n_trials) for recorded in channels]
        misfits = [comparison.misfit() for comparison in comparisons]
        whitenings = [misfit.whitening(_MEAN_TOLERANCE) for misfit in misfits]
        residuals = _residuals(light, misfits, whitenings)
        chi2 = float(residuals @ residuals)
        is_done = not rounds_left or abs(chi2 - best[1]) < 1 + 0.02 * chi2
        if chi2 < best[1] or (is_done and chi2 < 2 * best[1]):
            tolerance = float(np.median([misfit.tolerance() for misfit in misfits]))
            best = light.model_copy(update={"tolerance": tolerance}), chi2
        if is_done:
            break
        slopes = []
        for change in np.diag(_CHANGES)[:n_free]:
            moved = _moved(light, change)
            again = [comparison.misfit(moved) for comparison in comparisons]
            slopes.append(_residuals(moved, again, whitenings) - residuals)
        # In units of `_CHANGES`. The damping keeps what the edges do not tell from running away.
        design = np.vstack([np.transpose(slopes), 0.3 * np.eye(n_free)])
        move = np.linalg.lstsq(design, -np.pad(residuals, (0, n_free)))[0] * _CHANGES[:n_free]
        light = _moved(light, np.pad(move / max(1.0, np.abs(move).max()), (0, 4 - n_free)))
    return best


def _residuals(
    light: EdgeLight, misfits: Sequence[_Misfit], whitenings: Sequence[Floats]
) -> Floats:
    """Those of all channels' mean steps, and then that of the rise from the usual one."""
    whitened = [matrix @ one.mean_ns() for matrix, one in zip(whitenings, misfits, strict=True)]
    usual_ns = _with_usual_rise(light.decay_ns).rise_ns
    return np.append(whitened, math.log(light.rise_ns / usual_ns) / _RISE_LOG_SIGMA)


def _moved(light: EdgeLight, change: Floats) -> EdgeLight:
    """The light with its parameters changed, in the order of `_CHANGES`."""
    factors = np.exp(change)
    return EdgeLight(
        decay_ns=np.clip(light.decay_ns * factors[0], SHORTEST_NS, 1e6),
        rise_ns=np.clip(light.rise_ns * factors[1], SHORTEST_NS / 10, 1e6),
        tail=np.clip(light.tail + change[2], -1, 1),
        blur_ns=min(light.blur_ns * factors[3], 1e6),
    )


def _most_telling(edges: Records, octaves: Floats, cells: float) -> Ints:
    """The indices of the brightest whole edges. If it can, it avoids clipping and saturation."""
    is_whole = np.isfinite(steps_ns(edges).sum(axis=1)) & (edges["doubt_ns"] == 0)
    is_free = is_whole & ~edges["is_clipped"]
    enough = _enough(is_whole)
    # Dark counts beside bright flashes are not their light.
    is_flash = octaves > min(4.0, np.quantile(octaves, 0.9) - 2)
    for is_fit in (is_free & (2**octaves < cells), is_free, is_whole & edges["is_clipped"]):
        if np.sum(is_fit & is_flash) >= enough:
            among = octaves[is_fit & is_flash]
            least = min(np.quantile(among, 0.95) - 1.5, np.quantile(among, 0.75))
            return np.flatnonzero(is_fit & is_flash & (octaves >= least))
    return np.zeros(0, np.int64)


def _terms(trials: Records, recorded: Records, has_height: bool) -> tuple[Floats, Floats]:
    """[edge, term] for both: what steps depend on besides the light, which is height and phase.

    A triggered source may always meet the samples at one phase.
    """
    known = _log(trials["height_v"])
    terms = []
    for edges in (trials, recorded):
        logs = np.clip(_log(edges["height_v"]), known.min(), known.max()) - known.mean()
        powers = np.vander(logs, 3 if has_height else 1)
        terms.append(np.column_stack([powers, phase_terms(edges)]))
    return terms[0], terms[1]


def _trimmed_mean(values: Floats) -> Floats:
    limits = np.quantile(values, [_TRIMMED, 1 - _TRIMMED], axis=0)
    return np.asarray(np.clip(values, *limits).mean(axis=0))


def _log(values: Floats) -> Floats:
    return np.asarray(np.log(np.maximum(values, 1e-300)))
