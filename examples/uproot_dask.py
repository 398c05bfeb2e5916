"""A `Reconstructor` as one step of an `uproot.dask` analysis. Needs the extra `dask`.

python examples/uproot_dask.py INPUT.root SETTINGS.toml

Give settings that leave nothing to be learnt, such as those in the `meta` tree of a short
`sipmreco reco`.

This uses dask arrays, which need waveforms of one length. `dask_awkward.map_partitions` takes
a `Reconstructor` too, but dask-awkward 2025.3 computes with dask 2026.11 only if given
`optimize_graph=False`.
"""

import sys

import numpy as np
import uproot

import sipmreco


def trusted_photons(waveforms, count):
    counts = count(waveforms)
    return np.where(counts.flags.to_numpy() == 0, counts.n_photons.to_numpy(), np.nan)


def main(input_name, settings_name):
    events = uproot.dask(
        {input_name: "events"}, filter_name="waveform", library="np", step_size=1000
    )
    count = sipmreco.Reconstructor(settings_name)
    photons = events["waveform"].map_blocks(trusted_photons, count, drop_axis=1, meta=np.zeros(0))
    trusted = photons[~np.isnan(photons)].compute()
    print(f"{len(trusted)} trusted events, mean {trusted.mean():.1f} photons")


if __name__ == "__main__":
    main(*sys.argv[1:])
