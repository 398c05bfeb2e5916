"""Charges as an integrating ADC would record them, from the Monte Carlo's waveforms."""

import numpy as np

import sipmreco

SAMPLE_NS = 0.5
START_NS = 20


def _areas(settings, gates_ns, **keys):
    """[gate, event]: the area of each waveform up to each gate's end, in V ns."""
    digitizer = {"input.sample_ns": SAMPLE_NS, "input.volts_per_count": 1.0}
    digitizer["readout.integrating"] = True  # so that the samples add up to the exact area
    exact = {"bits": 0, "noise_counts": 0, "baseline_counts": 0, "samples": 3200}
    events = sipmreco.simulate([settings, digitizer], start_ns=START_NS, **exact, **keys)
    summed = SAMPLE_NS * events.waveform.to_numpy().astype(float).cumsum(axis=1)
    ends = [-1 if gate is None else round((START_NS + gate) / SAMPLE_NS) for gate in gates_ns]
    return summed[:, ends].T


def charges_pe(settings, light, photons, events, gates_ns=(None,), seed=1):
    """[gate, event], in units of the whole area of one p.e. None is a gate that stays open."""
    pulse_v = sipmreco.detector(settings).single_pe_v(SAMPLE_NS, 3200)
    one_pe = SAMPLE_NS * np.cumsum(pulse_v).max()
    keys = {"light": light, "photons": photons, "events": events, "seed": seed}
    return _areas(settings, gates_ns, **keys) / one_pe
