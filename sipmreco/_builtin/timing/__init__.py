"""When the light began, from the rising edge (docs/method.md, "Timing").

`edge_fit` learns how a channel's light rises. `trial_flashes` simulates that light at any
brightness, and `estimator` finds on those flashes how best to combine the times at which the edge
crosses its levels. `timers` keeps these rules for a run, and `stage` applies them.
"""
