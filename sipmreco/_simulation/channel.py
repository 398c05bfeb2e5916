"""One channel's waveform, from the times at which its photons arrive."""

import math
from collections.abc import Callable

import numpy as np

from sipmreco._errors import SettingsError
from sipmreco._hooks.detector import bound_model, cells_of, compression_of, response_of
from sipmreco._physics.jit import Floats
from sipmreco._physics.sensor.response import Shape, add_pulses, duration_ns, outline, steady_volts
from sipmreco._physics.sensor.steady import steady_state
from sipmreco._settings.config import ChannelConfig
from sipmreco._simulation.digitizer import Swing, digitized, fitting_baseline
from sipmreco._simulation.settings import MAX_PHOTONS, SimulateSettings

_WARM_UP = 16
"""A background starts so many decay times of the pulse, or recharge times, before the window."""
_MOST_WINDOWS_BEFORE = 20
"""Light that comes more than so many lengths of the window before it leaves no tail in it."""


class ChannelSimulator:
    """The cells, the readout and the digitizer of one channel, or of all that are alike."""

    def __init__(
        self,
        config: ChannelConfig,
        settings: SimulateSettings,
        n_samples: int,
        swing: Swing,
        pulse_phases: Callable[[Shape, float, int], Floats],
    ) -> None:
        """`pulse_phases` is the function of `digitizer`, with a cache that all channels share."""
        self._config = config
        self._settings = settings
        self._n_samples = n_samples
        self._swing = swing
        self._pulse_phases = pulse_phases
        self._sample_ns = config.input.sample_ns or 1.0
        self._cells = cells_of(config.detector)
        self._steady_pe_per_ns = steady_state(self._cells).pe_per_ns
        self._model = bound_model(config.detector)
        self._response = response_of(config.detector, self._sample_ns)

    def waveform(self, light_ns: Floats, random: np.random.Generator) -> tuple[Floats, float]:
        """Return the samples and the p.e. that were released in the window.

        `light_ns` has the photons' times after the first sample. It is shifted in place, because a
        bright flash has too many to copy.
        """
        sample_ns = self._sample_ns
        shape, scale = self._response

        # Light and dark counts from before the window leave their tails in it.
        memory_ns = min(duration_ns(shape), _MOST_WINDOWS_BEFORE * self._n_samples * sample_ns)
        warm_up_ns = self._warm_up_ns(memory_ns)
        dark_ns = self._dark_times_ns(memory_ns, warm_up_ns, random)
        first_ns = min(light_ns.min(initial=0.0), dark_ns.min(initial=0.0))
        lead_ns = min(memory_ns, -first_ns)
        if self._steady_pe_per_ns > 0:
            lead_ns = max(lead_ns, warm_up_ns)
        n_lead_samples = math.ceil(lead_ns / sample_ns)

        most_pulse_samples = (_MOST_WINDOWS_BEFORE + 1) * self._n_samples + 1
        phases = self._pulse_phases(shape, sample_ns, most_pulse_samples)
        bins_per_sample = len(phases)
        bin_ns = sample_ns / bins_per_sample
        n_bins = (n_lead_samples + self._n_samples) * bins_per_sample
        window_start_ns = (n_lead_samples + 1) * sample_ns
        light_ns += window_start_ns
        dark_ns += window_start_ns
        charge_pe = self._model.simulated_pe(light_ns, dark_ns, bin_ns, n_bins, random)

        # The background's mean has been there for ever, so only what differs from it makes pulses.
        first_steady_bin = max(0, round((window_start_ns - warm_up_ns) / bin_ns))
        charge_pe[first_steady_bin:] -= self._steady_pe_per_ns * bin_ns
        volts = np.zeros(self._n_samples)
        add_pulses(charge_pe, phases, -n_lead_samples, volts)
        volts *= scale
        volts += scale * steady_volts(shape) * self._steady_pe_per_ns
        in_window_pe = float(charge_pe[n_lead_samples * bins_per_sample :].sum())
        return self._recorded(volts, random), in_window_pe

    def _warm_up_ns(self, memory_ns: float) -> float:
        """How long before the window steady light must start, for cells and readout to settle."""
        recharge_ns = self._cells.circuit.tau_q_ns
        decay_ns = outline(self._response.shape, self._sample_ns).tail * self._sample_ns
        wanted_ns = _WARM_UP * max(decay_ns, recharge_ns)
        longest_ns = max(memory_ns, _WARM_UP * recharge_ns)
        return min(wanted_ns, longest_ns)

    def _dark_times_ns(
        self, memory_ns: float, warm_up_ns: float, random: np.random.Generator
    ) -> Floats:
        """The times of dark counts from `-memory_ns` on, and of steady light from `-warm_up_ns`."""
        sensor = self._config.detector.sensor
        end_ns = (self._n_samples - 1) * self._sample_ns
        times_ns = np.zeros(0)
        for key, rate_per_ns, lead_ns in (
            ("dark_rate_khz", sensor.dark_rate_khz * 1e-6, memory_ns),
            ("background_ghz", sensor.background_ghz, warm_up_ns),
        ):
            expected = rate_per_ns * (lead_ns + end_ns)
            if expected > MAX_PHOTONS:
                raise SettingsError(f"sipm.{key} gives more than {MAX_PHOTONS:g} counts")
            if rate_per_ns:
                drawn_ns = random.uniform(-lead_ns, end_ns, random.poisson(expected))
                times_ns = np.append(times_ns, drawn_ns)
        return times_ns

    def _recorded(self, volts: Floats, random: np.random.Generator) -> Floats:
        """The digitizer's samples for these volts: compressed, with baseline and noise, rounded."""
        settings = self._settings
        input_settings = self._config.input
        if compression := compression_of(self._config.detector):
            volts = compression.applied(volts)
        sign = -1 if input_settings.polarity == "negative" else 1
        counts = volts * (sign / (input_settings.volts_per_count or 1.0))
        baseline = settings.baseline_counts
        if baseline is None:
            baseline = fitting_baseline(self._swing, input_settings, settings.bits)
        counts += random.normal(baseline, settings.noise_counts, self._n_samples)
        return digitized(counts, settings, input_settings.adc_range)
