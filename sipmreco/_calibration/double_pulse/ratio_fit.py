"""The fit of the model's r2 to a measurement."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from sipmreco._calibration.double_pulse.measurement import Measurement, voltage_settings
from sipmreco._calibration.double_pulse.parameters import Parameters
from sipmreco._calibration.double_pulse.ratio_model import Flash, photons_releasing, r2_curve
from sipmreco._calibration.gauss_newton import Minimum, minimise
from sipmreco._errors import SettingsError
from sipmreco._hooks.detector import cells_of
from sipmreco._messages import Message, Setting
from sipmreco._physics.jit import Floats
from sipmreco._physics.sensor.cells import Cells
from sipmreco.plugin import Detector

_MODEL_ERROR = 1e-3
"""The population model follows the Monte Carlo within this share of 1 - r2."""
_MODEL_ERROR_REACH = 1.5
"""At one voltage, that error is correlated over this range in the logarithm of the delay."""
_GUESSED_ERROR = 0.005


class Setup(NamedTuple):
    """What stays the same during a fit."""

    start: Detector
    breakdown_v: float
    """The starting one, above which nominal overvoltages are counted."""
    parameters: Parameters
    flash: Flash


class Problem:
    """A measurement and its model.

    A `point` holds the free numbers of the `Parameters`. If the sizes of the flashes were not
    measured, two more follow: the logarithm of each flash's photons for each cell, at the starting
    overvoltage. `start`, `steps` and `limits` are those of a point, for `minimise`.
    """

    def __init__(self, setup: Setup, data: Measurement) -> None:
        self.setup = setup
        self.data = data
        self.bias_v = _bias_of_rows(setup, data)
        self.biases_v = np.unique(self.bias_v)
        breakdown_v = setup.parameters.known["breakdown_v"].value
        if not breakdown_v + 0.2 <= self.biases_v[0] <= self.biases_v[-1] < breakdown_v + 50:
            raise SettingsError(
                Message(
                    f"biases of {self.biases_v[0]:g} to {self.biases_v[-1]:g} V do not suit a "
                    f"breakdown at {breakdown_v:g} V; give a rough one with ",
                    Setting("sipm.breakdown_v", "VALUE"),
                )
            )
        self.start, self.steps, self.limits = setup.parameters.space(self.biases_v[0])
        if data.size_unit is None:
            # At no delay, the second flash finds about exp(-photons for each cell) still charged.
            per_cell = -np.log(np.clip(data.r2.min(), 0.05, 0.99))
            self.start = np.append(self.start, np.log([per_cell, per_cell]))
            self.steps = np.append(self.steps, [3e-3, 3e-3])
            self.limits = np.hstack([self.limits, np.log([[1e-3, 1e-3], [8.0, 8.0]])])

    def cells(self, point: Floats, bias_v: float) -> Cells:
        """The sensor that has the constants of `point`, at one bias."""
        constants = self.setup.parameters.constants(point)
        sensor = self.setup.parameters.sensor(constants, bias_v - constants["breakdown_v"])
        return cells_of(Detector(sensor, self.setup.start.readout))

    def photons(self, point: Floats, bias_v: float) -> Floats:
        """The photons of both flashes, as [flash][row], for the rows at one bias.

        Where the table gives charges, these are the photons that release them at `point`.
        """
        cells = self.cells(point, bias_v)
        sizes = self.data.sizes[:, self.bias_v == bias_v]
        if self.data.size_unit == "photons":
            return sizes
        if self.data.size_unit is None:
            volts = np.array([cells.overvoltage_v, self.setup.start.sensor.overvoltage_v])
            pde, start_pde = cells.pde_curve(volts)
            fitted = np.exp(point[-2:, None]) * cells.lit_cells * max(pde / start_pde, 1e-6)
            return np.full(sizes.shape, fitted)
        if self.data.size_unit != "pe":
            pc_per_pe = 1e3 * cells.circuit.avalanche_nc(cells.overvoltage_v)
            sizes = sizes * self._pc_per_unit / pc_per_pe
        return photons_releasing(cells, self.setup.flash, sizes)

    @property
    def _pc_per_unit(self) -> float:
        """The charge in pC for a size of 1. An area in V ns is divided by the load at DC."""
        if self.data.size_unit == "pc":
            return 1.0
        load = self.setup.start.readout.load()
        ohm = load.gain * np.prod(np.negative(load.zeros)) / np.prod(np.negative(load.poles))
        return float(1e3 / ohm.real)

    def model(self, point: Floats) -> Floats:
        """The model's r2 in each row, at `point`."""
        r2 = np.zeros(len(self.bias_v))
        for bias_v in self.biases_v:
            rows = self.bias_v == bias_v
            cells = self.cells(point, bias_v)
            first, second = self.photons(point, bias_v)
            r2[rows] = r2_curve(cells, self.data.delay_ns[rows], first, second, self.setup.flash)
        return r2

    def solve(self, start: Floats | None = None) -> tuple[Minimum, Floats]:
        """Fit the model, and return the minimum and the error of each r2.

        Where the measurement has no errors, they are the scatter about a first fit.
        """
        covariance = self.data.covariance
        count = len(self.bias_v)
        if covariance is None:
            first = self._minimum(np.eye(count) * _GUESSED_ERROR**2, start)
            variance = np.sum((self.model(first.values) - self.data.r2) ** 2)
            covariance = np.eye(count) * variance / max(1, count - len(self.start))
            start = first.values
        return self._minimum(covariance, start), np.sqrt(covariance.diagonal())

    def _minimum(self, covariance: Floats, start: Floats | None) -> Minimum:
        """Minimise chi2, for this `covariance` of the measured r2 plus that of the model.

        The constraints on the constants count in chi2 too.
        """
        parameters = self.setup.parameters
        covariance = covariance + self._model_covariance()
        root = np.linalg.cholesky(covariance + 1e-10 * np.eye(len(covariance)))

        def residuals(point: Floats) -> Floats:
            pulls = solve_triangular(root, self.data.r2 - self.model(point), lower=True)
            return np.concatenate([pulls, parameters.pulls(parameters.constants(point))])

        return minimise(residuals, self.start if start is None else start, self.steps, self.limits)

    def _model_covariance(self) -> Floats:
        """The covariance of the model's error in r2, which is alike at one bias and like delays."""
        recharge_ns = cells_of(self.setup.start).circuit.tau_q_ns
        log_delay = np.arcsinh(self.data.delay_ns / recharge_ns)  # a logarithm that passes zero
        correlation = np.exp(-np.abs(log_delay - log_delay[:, None]) / _MODEL_ERROR_REACH)
        correlation *= self.bias_v == self.bias_v[:, None]
        errors = _MODEL_ERROR * (1 - self.data.r2)
        return np.asarray(correlation * np.outer(errors, errors))


def _bias_of_rows(setup: Setup, data: Measurement) -> Floats:
    """The bias of each row. Overvoltages are counted from the starting breakdown voltage."""
    if data.supply is None:
        return np.full(len(data.r2), setup.start.sensor.overvoltage_v + setup.breakdown_v)
    volts = voltage_settings(data.volts)
    return volts if data.supply == "bias_v" else volts + setup.breakdown_v
