"""A `Reconstructor` in a loop over the chunks of `uproot.iterate`.

python examples/uproot_iterate.py SETTINGS.toml INPUT.root...

The tree `events` holds zero-suppressed hits: their samples in `adc`, and their channels in `id`.
"""

import sys

import numpy as np
import uproot

import sipmreco

LAYOUT = {"input.branch": "adc", "input.channel_branch": "id", "sums.total": "all"}
BRANCHES = ["adc", "id"]
SAMPLE_ENTRIES = 1000


def main(settings_name, *input_names):
    # Polarity and noise are learnt once, so no count depends on the chunk that it is in.
    with uproot.open(input_names[0]) as file:
        sample = file["events"].arrays(BRANCHES, entry_stop=SAMPLE_ENTRIES)
    settled = sipmreco.reconstruct(sample, [settings_name, LAYOUT]).attrs["settings"]
    count = sipmreco.Reconstructor(settled)

    totals = []
    for chunk in uproot.iterate(dict.fromkeys(input_names, "events"), BRANCHES, step_size=100):
        counts = count(chunk)
        totals.append(counts.total_n_photons[counts.total_flags == 0].to_numpy())
    trusted = np.concatenate(totals)
    print(f"{len(trusted)} trusted events, mean {trusted.mean():.3f} photons")


if __name__ == "__main__":
    main(*sys.argv[1:])
