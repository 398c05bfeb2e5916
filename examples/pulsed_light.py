"""The expected charge against two measured saturation curves, with one fitted constant each.

Neither source states all its conditions, so this tests the model's form and not its constants.
CALICE's curve is the default of SiPmPropertiesProcessor.cc in CaliceSoft, for 1156 cells. That of
the CMS hadron endcap is its polynomial of 2017 for data, for 27,370 cells.

    python examples/pulsed_light.py
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy.optimize import minimize_scalar

import sipmreco

CALICE_LINEAR, CALICE_SEEN = np.transpose(
    [
        *[(25.44, 24.97), (46.17, 45.18), (77.94, 75.39), (131.1, 123.5), (203.8, 185.8)],
        *[(430.6, 362.3), (895.8, 658.2), (1525, 992.6), (2422, 1320), (3177, 1515)],
        *[(3894, 1646), (4520, 1727), (4954, 1767), (5459, 1797), (5885, 1811)],
    ]
)
CMS_SEEN = np.linspace(500, 11_000, 15)
CMS_LINEAR = CMS_SEEN * (1 + 2.71238e-5 * CMS_SEEN + 1.32877e-10 * CMS_SEEN**2)


def calice(recovery_ns):
    """All but the number of cells is assumed."""
    sipm = {"cells": 1156, "overvoltage_v": 3, "cd_ff": 50, "cq_ff": 0, "cg_pf": 0, "pde": 0.1}
    sipm |= {"crosstalk": 0.2, "rq_kohm": 1e3 * recovery_ns / 50}
    return {"sipm": sipm}, "exponential:10"


def cms(load_ohm):
    """Light, crosstalk, voltage and recovery as in CMS's code; capacitances of a similar sensor."""
    sipm = {"cells": 27_370, "overvoltage_v": 3, "cd_ff": 12.4, "cq_ff": 3.2, "cg_pf": 75}
    sipm |= {"pde": 0.3, "crosstalk": 0.17, "rq_kohm": 1e3 * 10 / 15.6}
    return {"sipm": sipm, "readout.load_ohm": load_ohm}, "scintillator:0.44:10"


def seen_pe(set_up, linear_pe):
    """Both curves give the light as the p.e. that a linear sensor would show."""
    settings, light = set_up
    pe_per_photon = sipmreco.response(settings, photons=1, light=light)
    return sipmreco.response(settings, photons=linear_pe / pe_per_photon, light=light)


def fitted(model, bounds, linear_pe, measured_pe):
    """The constant, the model's curve, and the RMS of its relative deviation."""

    def rms(constant):
        return np.sqrt(np.mean((seen_pe(model(constant), linear_pe) / measured_pe - 1) ** 2))

    best = minimize_scalar(rms, bounds=bounds, options={"xatol": 0.05})
    return best.x, seen_pe(model(best.x), linear_pe), best.fun


CURVES = {
    "CALICE": ("a recovery time of {:.1f} ns", calice, (2, 60), CALICE_LINEAR, CALICE_SEEN),
    "CMS": ("a load of {:.1f} ohm", cms, (1, 100), CMS_LINEAR, CMS_SEEN),
}


def main():
    deviations = {}
    figure, axes = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
    for panel, (name, (words, *data)) in zip(axes, CURVES.items(), strict=True):
        constant, curve, deviations[name] = fitted(*data)
        print(f"{name}: {deviations[name]:.2%} RMS with {words.format(constant)}")
        panel.plot(*data[2:], "o", label="measured")
        panel.plot(data[2], curve, label=f"sipmreco, with {words.format(constant)}")
        panel.set(title=name, xlabel="p.e. of a linear sensor", ylabel="p.e. seen")
        panel.legend()
    figure.savefig("pulsed_light.png")
    return deviations


if __name__ == "__main__":
    main()
