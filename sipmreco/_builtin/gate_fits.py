"""What a separate fit adds to each gate's charge (docs/method.md, "Gates")."""

from typing import NamedTuple

import numpy as np

from sipmreco._builtin.refitting import Refit
from sipmreco._builtin.spans import Spans
from sipmreco._physics.buffers import copy_of
from sipmreco._physics.jit import Floats, Ints, Marks, Records
from sipmreco._physics.quality import HARMLESS_SHARE
from sipmreco._physics.thresholds import HINT_SIGMAS, SEEN_SIGMAS
from sipmreco._physics.unfolding.channel_model import EARLIER
from sipmreco._physics.unfolding.range_light import Ranges, range_light
from sipmreco._physics.unfolding.trace_fit import Fitted, Samples, fit_traces

_BASELINE_ERRORS = 3.0
"""In a gate's fit, the baseline has a prior of so many of its errors if the gate takes half of the
dark bins. It is wider for a shorter gate, and narrower where few bins are left to show it."""


class GateFit(NamedTuple):
    """One value for each gate, in p.e."""

    added_pe: Floats
    """To the sum of the charge in the gate's samples."""
    variance: Floats
    """Of the whole, from noise and baseline."""


def fit_gates(
    refit: Refit, missing: Marks, gates: Spans, summed_pe: Floats, edge_noise_pe: Floats
) -> GateFit:
    """Fit each gate by itself, so that it changes no other result.

    `summed_pe` is the charge in each gate's samples, and `edge_noise_pe` the noise on each trace's
    running sum of that charge.
    """
    by_trace = (len(gates.counts), -1)
    starts = gates.start.reshape(by_trace).T
    stops = gates.stop.reshape(by_trace).T
    sums_pe = summed_pe.reshape(by_trace).T
    fits = [
        _fit_gate(refit, missing, start, stop, gate_pe, edge_noise_pe)
        for start, stop, gate_pe in zip(starts, stops, sums_pe, strict=True)
    ]
    return GateFit(
        added_pe=np.column_stack([fit.added_pe for fit in fits]).ravel(),
        variance=np.column_stack([fit.variance for fit in fits]).ravel(),
    )


def _fit_gate(
    refit: Refit,
    missing: Marks,
    start: Floats,
    stop: Floats,
    summed_pe: Floats,
    edge_noise_pe: Floats,
) -> GateFit:
    """Fit one gate in each trace, from `start` to `stop` in samples, with all of its bins lit.

    What is added to `summed_pe` has two parts: the smoothing of its edges, and the faint light that
    the search had not found.
    """
    searched = refit.fitted
    ranges, in_gate, cuts_light = _as_bins(refit, start, stop)
    samples = Samples(refit.signal_v, missing)
    traces = _without_search(searched, in_gate, refit.evidence.models["block"])
    again = fit_traces(refit.models, samples, traces, lit=searched.lit | in_gate)
    found = range_light(refit.models, searched, missing, ranges)
    whole = range_light(refit.models, again, missing, ranges)

    # An edge within lit bins cuts through their noise. Its ramp averages that out, and is believed
    # unless the samples show light so close to the edge that the ramp would spread it across.
    edge_variance = cuts_light.sum(axis=1) * edge_noise_pe**2
    smoothing_pe = found.light_pe - summed_pe
    is_smoothed = smoothing_pe**2 < SEEN_SIGMAS**2 * edge_variance
    edge_variance = np.where(is_smoothed, np.minimum(edge_variance, smoothing_pe**2), edge_variance)

    # Faint light that is neither significant nor matters beside a flash would only blur that.
    faint_pe = whole.light_pe - found.light_pe
    faint_variance = (whole.err_pe**2 - found.err_pe**2).clip(0)
    negligible_pe = np.minimum(HINT_SIGMAS * np.sqrt(faint_variance), HARMLESS_SHARE * summed_pe)
    has_faint = np.abs(faint_pe) >= negligible_pe
    faint_variance = np.where(has_faint, faint_variance, np.minimum(faint_variance, faint_pe**2))
    return GateFit(
        added_pe=is_smoothed * smoothing_pe + has_faint * faint_pe,
        variance=found.err_pe**2 + edge_variance + faint_variance,
    )


def _as_bins(refit: Refit, start: Floats, stop: Floats) -> tuple[Ranges, Marks, Marks]:
    """A gate from `start` to `stop` in samples, in the terms of the fit.

    Returns its range in each trace, its bins [trace, bin], and whether each edge cuts lit bins
    [trace, start or stop]. An edge that does is a ramp as long as the pulse's rise. Any other takes
    in its bin whole.
    """
    lit = refit.fitted.lit
    first = refit.fitted.traces["first"][:, None]
    model = refit.evidence.models[:, None]
    # A sample stands for the step that ends with it, so its middle is half a step earlier.
    edges = (np.column_stack([start, stop]) + 0.5 - first) / model["block"]
    between_bins = np.floor(edges) + 0.5
    bins = np.arange(lit.shape[1]) - EARLIER
    in_gate = (bins > between_bins[:, :1]) & (bins < between_bins[:, 1:]) & (bins >= 0)

    outside = between_bins + np.array([-0.5, 0.5])
    places = outside.clip(0, bins[-1]).astype(np.int64) + EARLIER
    cuts_light = np.take_along_axis(lit, places, axis=1) & (outside >= 0) & (outside <= bins[-1])
    samples = first + np.where(cuts_light, edges, between_bins) * model["block"]
    ramp_bins = np.where(cuts_light, model["rise"] + 1.0, 1.0)
    ranges = Ranges(np.arange(len(lit) + 1), samples[:, 0].copy(), samples[:, 1].copy(), ramp_bins)
    return ranges, in_gate, cuts_light


def _without_search(searched: Fitted, in_gate: Marks, blocks: Ints) -> Records:
    """The traces' records for a gate's fit, which seeks no further light.

    Their baseline is held to that of the search, the more tightly the more dark bins lie `in_gate`.
    """
    traces = copy_of(searched.traces)
    traces["rounds"] = 0
    traces["keeps_priors"] = True
    n_bins = (traces["stop"] - traces["first"]) // blocks
    is_dark = ~searched.lit[:, EARLIER:]
    is_dark &= np.arange(is_dark.shape[1]) < n_bins[:, None]
    taken = np.sum(is_dark & in_gate[:, EARLIER:], axis=1)
    left = is_dark.sum(axis=1) - taken
    errors = np.maximum(1, _BASELINE_ERRORS * left / np.maximum(taken, 1))
    for part in ("level", "slope"):
        spread_v = errors * searched.findings[f"{part}_err_v"]
        is_loose = traces[f"{part}_spread_v"] > spread_v
        traces[f"{part}_v"][is_loose] = searched.findings[f"{part}_v"][is_loose]
        traces[f"{part}_spread_v"][is_loose] = spread_v[is_loose]
    return traces
