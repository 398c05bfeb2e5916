"""The hook specifications and the small types that plugins are made of.

Start with `specs`, which has the five hooks. What each offers is defined in `sensor`, `cell_model`,
`readout`, `stage` and `source`. `detector` joins a sensor and its readout, and turns them into what
`_physics` takes. Plugins import all this from `sipmreco.plugin`.
"""
