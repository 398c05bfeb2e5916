"""Double-pulse measurements from the cell-by-cell Monte Carlo."""

import numpy as np

import sipmreco
from sipmreco._hooks.detector import cells_of
from sipmreco._physics.sensor.cell_table import cell_table
from sipmreco._physics.sensor.montecarlo import Photons, simulate_cells
from sipmreco._settings.detectors import make_detector

TRUTH = {
    "rq_kohm": 794.0,
    "cd_ff": 20.84,
    "cg_pf": 41.1,
    "gain": 7.13e5,
    "crosstalk": 0.051,
    "breakdown_v": 51.914,
}
START = {"sipm": {"type": "S13360-6025PE", "breakdown_v": 52.15}}
DIGITIZER = {"input": {"sample_ns": 1.0, "volts_per_count": 4e-4}}


def true_settings(bias_v):
    return {"sipm": {"type": "S13360-6025PE-fit", "bias_v": bias_v}}


def flash_photons(bias_v):
    """The paper's flashes, of which a sensor detects more at a higher bias."""
    share = make_detector(true_settings(bias_v))[0].sensor.pde / 0.25
    return round(40_000 * share), round(28_000 * share)


def measured_rows(seed, biases_v, delays_ns, traces):
    """The paper's procedure: for each delay, the means of `traces` of S1, of S2 and of both."""
    random, rows = np.random.default_rng(seed), []
    for bias_v in biases_v:
        cells = cells_of(make_detector(true_settings(bias_v))[0])
        first, second = flash_photons(bias_v)
        pc_per_pe = 1e3 * cells.circuit.avalanche_nc(cells.overvoltage_v)
        for delay_ns in delays_ns:
            kinds = ((first, 0), (0, second), (first, second))
            charges = [_charges_pe(cells, random, delay_ns, *kind, traces) for kind in kinds]
            s1, s2, both = np.mean(charges, axis=1)
            r2 = (both - s1) / s2
            error = np.sqrt(np.var(charges, axis=1, ddof=1) @ [1, r2**2, 1] / traces) / s2
            rows.append((delay_ns, bias_v, r2, error, s1 * pc_per_pe, s2 * pc_per_pe))
    return np.array(rows)


def _charges_pe(cells, random, delay_ns, first, second, traces):
    table, charges = cell_table([cells]), []
    for _ in range(traces):
        times_ns = random.exponential(3.44, first + second)
        times_ns[first:] += delay_ns
        times_ns.sort()
        state = random.integers(2**63, size=1, dtype=np.uint64)
        charges.append(simulate_cells(*table, 0, Photons(times_ns), state, 1.0, np.zeros(0)))
    return charges


def write_table(path, rows, header="delay_ns,bias_v,r2,r2_err,s1_pc,s2_pc"):
    np.savetxt(path, rows, fmt="%.7g", delimiter=",", header=header, comments="")
    return str(path)


def recorded_branches(seed, biases_v, delays_ns, traces, single_traces):
    """Waveforms of both flashes at each delay, and of each flash alone once for each bias."""
    parts = []
    for bias_v in biases_v:
        first, second = flash_photons(bias_v)
        runs = [(1, 0, first, "exp:3.44", single_traces), (2, 0, second, "exp:3.44", single_traces)]
        for delay_ns in delays_ns:
            later_over_earlier = second / first if delay_ns >= 0 else first / second
            light = f"double:{abs(delay_ns)}:{later_over_earlier}"
            runs.append((3, delay_ns, first + second, light, traces))
        for pulses, delay_ns, photons, light, events in runs:
            made = sipmreco.simulate(
                [true_settings(bias_v), DIGITIZER],
                photons=photons,
                light=light,
                events=events,
                seed=1000 * seed + len(parts),
            )
            labels = {"pulses": pulses, "delay_ns": float(delay_ns), "bias_v": bias_v}
            parts.append(
                {name: np.full(events, label) for name, label in labels.items()}
                | {"waveform": made.waveform.to_numpy()}
            )
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
