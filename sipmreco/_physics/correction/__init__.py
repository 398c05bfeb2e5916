"""From the released charge to photons: undoing saturation, crosstalk and afterpulses.

There is an entry point for each method. `circuit_solver.corrected_light` is the default, and uses
`time_steps`, `limits` and `variance`. `model_iteration.inverted` serves any other cell model, and
`paper_iteration.ratio_iteration` the paper's preset.
"""
