"""The model against a measurement: the current of an onsemi J-30020 in steady 405 nm light.

python examples/steady_light.py    # also writes steady_light.png

The currents, and the sensor's constants, are those given in W. Matthews's SimSPAD
(https://github.com/WillMatthews/SimSPAD). The circuit's series resistance is not stated, so it is
fitted, with one PDE for each overvoltage. It trades off against the recovery time: this tests the
form of the model, not its constants.
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy import constants, optimize

import sipmreco

IRRADIANCE_W_M2 = np.array([1e-4, 1e-3, 2e-3, 5e-3, 1e-2, 1e-1, 1.0])
CURRENT_MA = {
    2.0: [0.045235, 0.42184, 0.82776, 1.960, 3.6916, 18.0968, 34.0636],
    3.0: [0.084519, 0.80958, 1.5820, 3.7762, 6.9938, 31.4950, 55.0066],
    4.0: [0.13120, 1.2665, 2.4768, 5.8981, 10.7652, 45.7787, 76.3823],
}
SIDE_M, WAVELENGTH_M, CELL_FF, RECOVERY_NS = 3.07e-3, 405e-9, 64.0, 15.0
PHOTONS_PER_NS_W_M2 = 1e-9 * SIDE_M**2 * WAVELENGTH_M / (constants.h * constants.c)
SENSOR = {
    "cells": 14_410,
    "rq_kohm": 1e3 * RECOVERY_NS / CELL_FF,
    "cd_ff": CELL_FF,
    "cq_ff": 0.0,
    "cg_pf": 100.0,  # carries no steady current
    "pde_scale_v": 2.04,
}
SETTLING_NS = 600


def current_ma(irradiance_w_m2, overvoltage_v, series_ohm, pde):
    sipm = SENSOR | {"overvoltage_v": overvoltage_v, "pde": pde}
    detector = sipmreco.detector({"sipm": sipm, "readout": {"load_ohm": series_ohm}})
    photons = np.outer(pde * PHOTONS_PER_NS_W_M2 * irradiance_w_m2, np.ones(SETTLING_NS))
    pe_per_ns = detector.released_pe(photons, 1.0)[:, -100:].mean(axis=1)
    return 1e-3 * pe_per_ns * CELL_FF * overvoltage_v


def deviations(parameters):
    """Model over measurement minus one, with a row for each overvoltage."""
    series_ohm, *pdes = parameters
    rows = zip(CURRENT_MA.items(), pdes, strict=True)
    return np.array(
        [current_ma(IRRADIANCE_W_M2, v, series_ohm, pde) / ma - 1 for (v, ma), pde in rows]
    )


def main():
    fit = optimize.least_squares(
        lambda parameters: deviations(parameters).ravel(),
        x0=[10.0, 0.3, 0.3, 0.3],
        bounds=([1, 0.01, 0.01, 0.01], [200, 1, 1, 1]),
        diff_step=1e-3,
        x_scale="jac",
    )
    (series_ohm, *pdes), percent = fit.x, 100 * deviations(fit.x)
    print(f"series resistance {series_ohm:.1f} ohm; PDE {', '.join(f'{p:.3f}' for p in pdes)}")
    print(f"all {percent.size} points are described within {np.abs(percent).max():.1f} %")

    figure, (curve, below) = plt.subplots(
        2, sharex=True, height_ratios=(2.5, 1), figsize=(7, 6), layout="constrained"
    )
    smooth = np.geomspace(7e-5, 1.5, 50)
    for index, (volts, measured_ma) in enumerate(CURRENT_MA.items()):
        curve.loglog(smooth, current_ma(smooth, volts, series_ohm, pdes[index]), f"C{index}")
        curve.plot(IRRADIANCE_W_M2, measured_ma, f"C{index}o", label=f"{volts:g} V over")
        below.plot(IRRADIANCE_W_M2, percent[index], f"C{index}o-", linewidth=0.7)
    curve.set(title="onsemi J-30020: measured (SimSPAD) and modelled", ylabel="Current (mA)")
    curve.legend()
    below.axhline(0, color="grey", linewidth=1)
    below.set(xlabel="Irradiance (W/m²)", ylabel="Model - data (%)")
    figure.savefig("steady_light.png")
    return series_ohm, percent


if __name__ == "__main__":
    main()
