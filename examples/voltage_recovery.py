"""How the voltages of an S13360-6025PE recover after one avalanche (paper, section 3.1).

python examples/voltage_recovery.py    # also writes voltage_recovery.png
"""

import matplotlib.pyplot as plt
import numpy as np

import sipmreco

OVERVOLTAGE_V, LOAD_OHM = 5.0, 50.0


def paper_time_constants_ns():
    """tau_q, tau_+ and tau_-, by the paper's formulas from its table 1, in ohm and nF."""
    cells, rq, cd, cq, cg = 57600, 750e3, 20.6e-6, 1.6e-6, 41.1e-3
    c1 = cd * (cells * LOAD_OHM + rq) + cg * LOAD_OHM + cq * rq
    c2 = LOAD_OHM * rq * (cg * cq + cd * (cg + cells * cq))
    root = np.sqrt(c1**2 - 4 * c2)
    return rq * (cd + cq), 2 * c2 / (c1 + root), 2 * c2 / (c1 - root)


def main():
    sipm = {"type": "S13360-6025PE", "overvoltage_v": OVERVOLTAGE_V}
    detector = sipmreco.detector({"sipm": sipm, "readout": {"load_ohm": LOAD_OHM}})
    after = detector.avalanche(times_ns := np.linspace(0, 300, 3001))
    output_v, untriggered_v, triggered_v = after.load_v, after.others_v, after.fired_v
    fast_ns, slow_ns = after.decays_ns
    ours = {
        "tau_q (ns)": after.recharge_ns,
        "tau_+ (ns)": fast_ns,
        "tau_- (ns)": slow_ns,
        "gain": after.electrons,
        "untriggered cells are lowest at (ns)": times_ns[np.argmin(untriggered_v)],
    }
    papers = [*(f"{tau:.6g}" for tau in paper_time_constants_ns()), "7e5", "about 30"]
    print(f"{'':38}{'sipmreco':>10}{'paper':>10}")
    for (name, value), paper in zip(ours.items(), papers, strict=True):
        print(f"{name:38}{value:10.6g}{paper:>10}")

    figure, (fired, others) = plt.subplots(2, sharex=True, layout="constrained")
    fired.plot(times_ns, triggered_v, label="triggered cell")
    fired.set_ylabel("Overvoltage (V)")
    fired.legend()
    others.plot(times_ns, 1e6 * output_v, "C1", label="output")
    others.plot(times_ns, 1e6 * untriggered_v, "C2", label="untriggered cells")
    others.set(xlabel="Time after the avalanche (ns)", ylabel="Change (µV)")
    others.legend()
    figure.savefig("voltage_recovery.png")
    return ours


if __name__ == "__main__":
    main()
