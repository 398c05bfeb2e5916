"""What a digitizer and its amplifier do to samples, and how that is undone.

The entry point is `mending.mend_samples`, which every raw waveform passes through. It uses
`wrapping`, `gaps` and `rails`, and notes what it finds in the records of `wave_records`.
`resampling` makes uneven times even. `compression` and `declip` work later, on the volts above the
fitted baseline.
"""
