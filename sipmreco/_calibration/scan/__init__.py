"""`calibrate scan`: a channel's constants from one source's flashes at several brightnesses.

`calibrate_scan.py` is the entry point. `hypotheses.best_outcome` fits one channel,
`type_constants` and `beam` let the channels inform each other, and `verdict` sets the limits.
"""
