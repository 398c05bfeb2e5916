"""A detector's cell model as the correction and the simulator call it, with its answers checked."""

import functools
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from sipmreco._errors import SettingsError, SipmrecoError
from sipmreco._hooks.cell_model import CellModel
from sipmreco._physics.correction.model_iteration import Traits, count_variance, traits_of
from sipmreco._physics.jit import Floats

if TYPE_CHECKING:
    from sipmreco._hooks.detector import Detector

_ROUNDING_PE = 1e-6


class BoundModel:
    """A model that fails, or gives what cannot be, raises a `SettingsError` that names it."""

    def __init__(self, model: CellModel, detector: "Detector", cells: int, tau_q_ns: float) -> None:
        """`cells` are those that light reaches, and `tau_q_ns` is the circuit's recharge time."""
        self._model = model
        self._detector = detector
        self._tau_q_ns = tau_q_ns
        self.cells = cells
        self.gain_spread = detector.sensor.gain_spread

    @functools.cached_property
    def traits(self) -> Traits:
        """Its charge for one photon, and its recovery time."""
        traits = traits_of(self, self._tau_q_ns, self.lasting_ns)
        if not traits.faint_yield > 0:
            raise self._fault("released_pe", "gave no charge for faint light")
        return traits

    @functools.cached_property
    def lasting_ns(self) -> float:
        """How long after the last photon the cells may still release charge."""
        lasting_ns = self._answer(self._model.lasting_ns, ())
        if lasting_ns is None:
            raise self._fault("lasting_ns", "gave nothing")
        return float(lasting_ns)

    def released_pe(self, photons: Floats, bin_ns: float) -> Floats:
        """The p.e. that are expected in each [waveform, bin]."""
        charge_pe = self._answer(self._model.released_pe, photons.shape, photons.copy(), bin_ns)
        if charge_pe is None:
            raise self._fault("released_pe", "gave nothing")
        return charge_pe

    def squared_pe(self, photons: Floats, bin_ns: float) -> Floats | None:
        """The expected sum of the avalanches' squared charges in each bin; None if unknown."""
        return self._answer(self._model.squared_pe, photons.shape, photons.copy(), bin_ns)

    def inverse(self, charge_pe: Floats, bin_ns: float) -> Floats | None:
        """The photons in each [waveform, bin], if the model has a quick way to them."""
        method = self._model.inverse
        return self._answer(method, charge_pe.shape, charge_pe.copy(), bin_ns, most=math.inf)

    def simulated_pe(
        self,
        light_ns: Floats,
        dark_ns: Floats,
        bin_ns: float,
        n_bins: int,
        random: np.random.Generator,
    ) -> Floats:
        """The p.e. in each bin of one waveform: by the model's Monte Carlo, if it has one."""
        method = self._model.simulated_pe
        charge_pe = self._answer(method, (n_bins,), light_ns, dark_ns, bin_ns, n_bins, random)
        if charge_pe is not None:
            return charge_pe
        return self._fluctuating_pe(np.append(light_ns, dark_ns), bin_ns, n_bins, random)

    def _fluctuating_pe(
        self, times_ns: Floats, bin_ns: float, n_bins: int, random: np.random.Generator
    ) -> Floats:
        """The expected charge, for photons that fluctuate as a corrected count would.

        So a bin that releases more than usual leaves the cells emptier, as in a real sensor.
        """
        charge_pe = np.zeros(n_bins)
        bins = np.floor(times_ns / bin_ns).astype(np.int64)
        bins = bins[(bins >= 0) & (bins < n_bins)]
        if len(bins) == 0:
            return charge_pe
        start = bins.min()
        stop = min(n_bins, bins.max() + 1 + math.ceil(self.lasting_ns / bin_ns))
        photons = np.bincount(bins - start, minlength=stop - start)[None].astype(np.float64)
        expected_pe = self.released_pe(photons, bin_ns)
        variance = count_variance(self, self.traits, photons, expected_pe, bin_ns)
        is_random = (photons > 0) & (variance > 1e-12)
        scale = variance[is_random] / photons[is_random]
        photons[is_random] = random.gamma(photons[is_random] / scale, scale)
        charge_pe[start:stop] = self.released_pe(photons, bin_ns)[0]
        return charge_pe

    def _answer(
        self,
        method: Callable[..., Any],
        shape: tuple[int, ...],
        *arguments: Any,
        most: float = 1e300,
    ) -> Floats | None:
        """Call a `method` of the model with the detector and the `arguments`, and check its answer.

        That must be None, or an array of the given `shape` with numbers from zero to `most`.
        """
        try:
            answer = method(self._detector, *arguments)
            values = None if answer is None else np.array(answer, np.float64)
        except (SipmrecoError, MemoryError):
            raise
        except Exception as error:
            cause = f"failed: {type(error).__name__}: {error}"
            raise self._fault(method.__name__, cause) from error
        if values is None:
            return None
        if values.shape != shape:
            raise self._fault(method.__name__, f"gave the shape {values.shape}, not {shape}")
        if not np.all((values >= -_ROUNDING_PE) & (values <= most)):
            raise self._fault(method.__name__, "gave values that are negative or not finite")
        return values

    def _fault(self, method: str, cause: str) -> SettingsError:
        """The error that names the model, its `method`, and what went wrong."""
        kind = type(self._model)
        return SettingsError(f"sipm.model: {kind.__module__}.{kind.__name__}.{method} {cause}")
