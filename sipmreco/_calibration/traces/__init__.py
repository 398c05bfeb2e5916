"""Raw waveforms for `inspect`, and for the calibrations that do not know the pulse yet.

`reading.read_traces` mends one channel's waveforms as `reco` does. `summary.summarise` then says
where their flash is, and gets their noise and baselines from the fit that `reco` uses.
"""
