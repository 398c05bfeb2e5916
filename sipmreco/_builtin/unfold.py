"""The unfolding stage: the light that an ideal SiPM would have seen."""

from typing import Any

import numpy as np

from sipmreco._builtin import refitting, span_charges
from sipmreco._builtin.span_charges import PulseSettings, Unfolded, count_spans, find_pulses
from sipmreco._builtin.spans import ChargeExtents, whole_extents
from sipmreco._physics import quality
from sipmreco._physics.jit import Floats
from sipmreco._physics.unfolding.arrival_profile import Unfolding, arrivals
from sipmreco._physics.unfolding.bayes import unfold_flat
from sipmreco._physics.unfolding.channel_model import EARLIER
from sipmreco._physics.unfolding.sample_charge import sampled_charge
from sipmreco.plugin import Batch, Field, Flag, Run, Stage

NO_TIME = -1.0
_TIME_SIGMAS = 3.0
"""Less significant light gets no time, and is no pulse."""


class UnfoldSettings(PulseSettings):
    """The keys of `[unfold]`."""


class Unfold(Stage):
    """Unfolds the single-p.e. response by a fit, and gives its profile by Bayes' iteration."""

    Settings = UnfoldSettings
    needs = refitting.NEEDS
    gives = (
        Field("n_pe", "p.e.", "Released charge, uncorrected"),
        Field("time_ns", "ns", "Onset of the light after the first sample; -1 if none", "float32"),
        Field("chi2_ndf", "", "Quality of the unfolding; about 1 or less is good", "float32"),
        Field("charge_pe", "p.e.", "Released in each sample", per_sample=True, stored=False),
        Field("arrivals_pe", "p.e.", "The same without its noise", per_sample=True, stored=False),
        Field("n_pe_err", "p.e.", "From electronic noise and the pedestal", stored=False),
        Field("noise_pe", "p.e.", "Noise on the running sum of the charge", stored=False),
        Field("resolution", "samples", "Width of an unfolded instant flash", stored=False),
        *span_charges.FIELDS,
    )

    def __init__(self, settings: UnfoldSettings, run: Run) -> None:
        super().__init__(settings, run)
        self._refitter = refitting.Refitter(run)

    def process(self, batch: Batch) -> dict[str, Any]:
        """Fit the signal, share its charge among the samples, find pulses, and judge the count."""
        refit = self._refitter.fit(batch)
        found = refit.fitted.findings
        model = refit.evidence.models
        resolution = model["resolution"].copy()
        gain = model["noise_gain"] * np.maximum(1, refit.undone["steepest"])
        noise_pe = np.maximum(refit.evidence.noise_v * gain, 1e-3)
        is_paper = self.run.preset == "paper"
        charge_pe, edge_noise_pe, brightest_pe, extents = sampled_charge(
            refit.models, refit.signal_v, refit.fitted, noise_pe, whole=is_paper
        )
        n_pe = found["n_pe"].copy()
        extra_variance = refit.restoring_variance
        if is_paper:
            decays = np.exp(-1 / model["tail"])
            unfold_flat(charge_pe, batch.lengths, decays, noise_pe, refit.evidence.steady_pe)
            n_pe = charge_pe.cumsum(axis=1)[:, -1]  # unlike a sum, the same however rows are padded
            extents = whole_extents(batch)
            extra_variance = extra_variance + _dark_variance(batch, refit)
        extra_variance = extra_variance + aliasing_variance(model, brightest_pe, n_pe)
        extra_variance += _opening_variance(refit)
        n_pe_err = np.sqrt(found["n_pe_err"] ** 2 + extra_variance)

        unfolded = Unfolded(refit, charge_pe, extents, edge_noise_pe, extra_variance, not is_paper)
        pulses = find_pulses(batch, unfolded, self.settings)
        refit.evidence.onset[:] = pulses.first_onset
        flags = quality.judge(refit.evidence, quality.whole_traces(batch.lengths, n_pe, n_pe_err))
        flags |= (refit.undone["flat_stop"] > 0) * int(Flag.CLIPPED)
        fields = {
            "workings": ChargeExtents(charge_pe, extents),
            "n_pe": n_pe,
            "n_pe_err": n_pe_err,
            "time_ns": onset_times_ns(pulses.first_onset, n_pe, n_pe_err, batch.sample_ns),
            "chi2_ndf": np.minimum(found["chi2_ndf"], 1e30),
            "charge_pe": charge_pe,
            "noise_pe": noise_pe,
            "resolution": resolution,
            "flags": flags * (batch.lengths > 0),
            **count_spans(self.run, batch, unfolded, pulses),
        }
        if self.run.wanted & {"profile", "arrivals_pe"}:
            fields["arrivals_pe"] = charge_pe if is_paper else _arrivals(unfolded)
        return fields


def aliasing_variance(model: Any, brightest_pe: Floats, n_pe: Floats) -> Floats:
    """The variance that sampling adds to each count, in p.e. squared.

    The area of a pulse that is too fast for the digitizer depends on when it arrives. `model` gives
    each waveform's `resolution` and `aliasing` by name. `brightest_pe` is the most charge in one
    sample.
    """
    flash_pe = np.minimum(brightest_pe * model["resolution"], np.abs(n_pe))
    return np.asarray((model["aliasing"] * flash_pe) ** 2)


def onset_times_ns(onsets: Floats, n_pe: Floats, n_pe_err: Floats, sample_ns: float) -> Any:
    """The field `time_ns`, from the `onsets` in samples."""
    has_time = (n_pe > _TIME_SIGMAS * n_pe_err) & (onsets >= 0)
    return np.where(has_time, onsets * sample_ns, NO_TIME).astype(np.float32)


def _arrivals(unfolded: Unfolded) -> Floats:
    """[waveform, sample]: the charge in p.e. without its noise, by Bayes' iteration."""
    refit = unfolded.refit
    noise_v = np.maximum(refit.evidence.noise_v, refit.white_v)
    unfolding = Unfolding(
        rows=np.ascontiguousarray(refit.fitted.traces["row"]),
        charge_pe=unfolded.charge_pe,
        extents=unfolded.extents,
        noise_v=noise_v * np.maximum(1, refit.undone["steepest"]),
        steady_pe=refit.evidence.steady_pe,
    )
    return arrivals(refit.models, unfolding)


def _opening_variance(refit: refitting.Refit) -> Floats:
    """What light at the opening of the window adds to each count's variance, in p.e. squared.

    What passes for earlier light may belong to it, up to the height of the first sample.
    """
    evidence = refit.evidence
    opening = np.flatnonzero(evidence.findings["opens_on_light"])
    unclear = opening[refit.fitted.lit[opening, :EARLIER].any(axis=1)]
    height_pe = evidence.edges["first_v"][unclear] / evidence.models["peak_v"][unclear]
    variance = np.zeros(len(evidence.edges))
    variance[unclear] = height_pe**2
    return variance


def _dark_variance(batch: Batch, refit: refitting.Refit) -> Floats:
    """What the paper's method adds to the count's variance by summing the dark samples too."""
    model = refit.evidence.models
    variance_v2 = refit.white_v**2 + refit.fitted.findings["level_err_v"] ** 2 * batch.lengths
    of_noise = variance_v2 / (model["peak_v"] * model["tail"]) ** 2
    return np.asarray((of_noise + refit.evidence.steady_pe) * batch.lengths)
