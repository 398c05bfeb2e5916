"""Measuring the constants of a sensor and its readout.

Each calibration has a package, whose entry point is its module `calibrate_NAME`. It returns a
`result.Calibration`. Calibrations that know no pulse yet look at their waveforms through `traces`.
The others run the stages of `reco` with trial constants, through `trials`.
"""
