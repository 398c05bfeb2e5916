"""The physics, on arrays and numbers only. It knows no files, settings or plugins.

A waveform passes through three packages: `digitizer` mends its raw samples, `unfolding` fits the
charge that the sensor released, and `correction` turns that charge into photons. `sensor` describes
the circuit and the cells, and `noise` measures a channel's noise before the run. `light` has what
follows from a known shape of the light. Each package's docstring names its entry point. `quality`
holds the rules for the fit's flags.

A function marked `@kernel` or `@subroutine` is compiled by numba; see `jit`. Equations with a plain
number are those of docs/method.md, and docs/terms.md explains block, bin and lit. A range from
`start` or `first` to `stop` leaves out `stop`, as in Python.
"""
