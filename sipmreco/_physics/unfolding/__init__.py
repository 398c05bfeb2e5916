"""From a waveform to the charge that the sensor released, by a fit of baseline and light.

The entry point is `trace_fit.fit_traces`, with the tables of `channel_model.make_models`. It runs
`search`, which lights bins by `seeds` and `growth` according to their `scores`, and fits them by
`columns` and `least_squares`. All work in a `workspace`, and `memo` keeps what traces have in
common. `findings` and `negative_side` then note what the fit shows.

From a finished fit, `sample_charge` gives the charge in each sample, `range_light` the light in a
gate, `pulse_finding` the pulses and `arrival_profile` the profile. `bayes` is the paper's method.
"""
