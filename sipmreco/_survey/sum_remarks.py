"""What a survey shows about the channels that `[sums]` name."""

import numpy as np

from sipmreco._chain.batching import channel_numbers
from sipmreco._settings.config import Config
from sipmreco._survey.sampler import Survey


def remarks_on_sums(config: Config, survey: Survey) -> list[str]:
    """Warn of sums that may lack channels, which a sum takes for dark if the input numbers them."""
    pieces = [waveforms for waveforms, _ in survey if len(waveforms)]
    if not config.sums or not pieces:
        return []
    if all(waveforms.per_entry is None for waveforms in pieces):
        return ["warning: [sums] add up within an entry, and each entry here has one waveform"]
    channels = np.concatenate([channel_numbers(waveforms) for waveforms in pieces])
    seen, n_hits = np.unique(channels, return_counts=True)
    known = set(seen.tolist())
    if (n_hits < sum(waveforms.n_entries for waveforms in pieces)).any():
        known |= config.channels.keys()  # under zero suppression, a channel may be hit rarely
    remarks = []
    for name, members in config.sums.items():
        if unseen := sorted(set(members or ()) - known):
            remarks.append(
                f"warning: sums.{name} names {len(unseen)} channels, such as {unseen[:8]}, that a "
                "sample of the input does not hold; are they counted alike?"
            )
    return remarks
