"""How many planted faults `sipmreco report` names, and how many good channels.

python benchmarks/report_faults.py [FIRST_SEED STOP_SEED]

Each seed is another 32-channel calorimeter, with five faults in random channels. Each of its runs
is judged alone. Fails if a good channel is named, or if muons with a pedestal run miss a fault.
"""

import logging
import sys
import tempfile
from collections import Counter, defaultdict
from pathlib import Path

import sipmreco

TESTS = Path(__file__).resolve().parents[1] / "tests"
sys.path[:0] = [str(TESTS / "support"), str(TESTS / "report")]
from calorimeter import FAULTS  # noqa: E402
from calorimeter_outputs import KIND_OF_FAULT, reconstruct_runs, with_random_faults  # noqa: E402

GOOD = "good channels"
SILENT = "missed in silence"
"""Faults that are missed, although the report does not list their kind as unchecked."""


def count_named(calorimeter, report):
    named = {(finding.channel, finding.kind) for finding in report.findings}
    counts = Counter()
    wrong = [one for one in report.findings if one.channel not in calorimeter.faults]
    counts[GOOD] = len({finding.channel for finding in wrong})
    for finding in wrong:
        print(f"seed {calorimeter.seed}, channel {finding.channel}:", finding.reason)
    for channel, fault in calorimeter.faults.items():
        kind = KIND_OF_FAULT[fault]
        if (channel, kind) in named:
            counts[fault] += 1
        elif not any(f"a {kind} channel could be missed" in gap for gap in report.unchecked):
            counts[SILENT] += 1
    return counts


def main(seeds):
    logging.getLogger("sipmreco").setLevel(logging.ERROR)
    totals = defaultdict(Counter)
    for seed in seeds:
        calorimeter = with_random_faults(seed)
        with tempfile.TemporaryDirectory() as folder:
            for name, has_pedestal_run, output in reconstruct_runs(calorimeter, Path(folder)):
                counts = count_named(calorimeter, sipmreco.report(output))
                totals[name, has_pedestal_run].update(counts)
        print(f"seed {seed} is done", file=sys.stderr)

    columns = [*FAULTS, GOOD, SILENT]
    print(f"Named in {len(seeds)} calorimeters:\n")
    print("| run | pedestal run |", " | ".join(columns), "|")
    for (name, has_pedestal_run), counts in totals.items():
        cells = [name, "yes" if has_pedestal_run else "no", *(str(counts[c]) for c in columns)]
        print("|", " | ".join(cells), "|")
    if any(counts[GOOD] for counts in totals.values()):
        sys.exit("a good channel was named")
    if any(totals["muons", True][fault] < len(seeds) for fault in FAULTS):
        sys.exit("muons missed a fault")


if __name__ == "__main__":
    main(range(*map(int, sys.argv[1:] or (0, 20))))
