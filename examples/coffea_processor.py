"""A `Reconstructor` in a coffea processor, run in two processes. Needs `pip install coffea`.

python examples/coffea_processor.py SETTINGS.toml INPUT.root...

The tree `events` holds zero-suppressed hits: their samples in `adc`, and their channels in `id`.
"""

import sys

import awkward as ak
import hist
import uproot
from coffea import processor
from coffea.nanoevents import BaseSchema

import sipmreco

LAYOUT = {"input.branch": "adc", "input.channel_branch": "id", "sums.total": "all"}
SAMPLE_ENTRIES = 1000


class TotalLight(processor.ProcessorABC):
    """The spectrum of the events' photons. coffea pickles it, with its `Reconstructor`."""

    def __init__(self, settled):
        self.count = sipmreco.Reconstructor(settled)

    def process(self, events):
        counts = self.count(events)  # reads only the branches that the settings name
        trusted = counts.total_n_photons[counts.total_flags == 0]
        spectrum = hist.Hist.new.Log(100, 10, 1e7, name="photons").Double()
        spectrum.fill(trusted)
        return {"spectrum": spectrum, "photons": float(ak.sum(trusted))}

    def postprocess(self, accumulator):
        return accumulator


def main(settings_name, *input_names):
    with uproot.open(input_names[0]) as file:
        sample = file["events"].arrays(["adc", "id"], entry_stop=SAMPLE_ENTRIES)
    settled = sipmreco.reconstruct(sample, [settings_name, LAYOUT]).attrs["settings"]

    executor = processor.FuturesExecutor(workers=2, status=False)
    run = processor.Runner(executor, schema=BaseSchema, chunksize=100)
    fileset = {"beam": {"files": dict.fromkeys(input_names, "events")}}
    found = run(fileset, processor_instance=TotalLight(settled))
    n_trusted = found["spectrum"].sum(flow=True)
    print(f"{n_trusted:.0f} trusted events, mean {found['photons'] / n_trusted:.3f} photons")


if __name__ == "__main__":
    main(*sys.argv[1:])
