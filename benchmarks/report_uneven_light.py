"""How often `sipmreco report` names a good channel because the light is uneven.

python benchmarks/report_uneven_light.py [FIRST_SEED STOP_SEED]

The counts are drawn from each pattern of light, for 32 and for 144 good channels.
"""

import itertools
import sys
import tempfile
from pathlib import Path

import numpy as np

import sipmreco

TESTS = Path(__file__).resolve().parents[1] / "tests"
sys.path[:0] = [str(TESTS / "support"), str(TESTS / "report")]
from light_patterns import PATTERNS  # noqa: E402
from output_support import branches_for, grid, placed, write_output  # noqa: E402

SHAPES = ((8, 4), (12, 12))


def names_a_channel(pattern, shape, seed, folder):
    random = np.random.default_rng(seed)
    x, y = grid(*shape)
    branches = branches_for(random, pattern(random, x, y))
    output = write_output(Path(folder, "counts.root"), branches, placed(x, y))
    return bool(sipmreco.report(output).findings)


def main(seeds):
    runs = list(itertools.product(SHAPES, seeds))
    with tempfile.TemporaryDirectory() as folder:
        for pattern in PATTERNS:
            n_wrong = sum(names_a_channel(pattern, shape, seed, folder) for shape, seed in runs)
            print(f"{pattern.__name__}: {n_wrong} of {len(runs)} runs", flush=True)


if __name__ == "__main__":
    main(range(*map(int, sys.argv[1:] or (100, 125))))
