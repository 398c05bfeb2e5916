"""The thresholds by which light is told from noise. docs/method.md says where each one acts."""

# In one waveform

FALSE_ALARMS = 0.005
"""About this share of the traces of pure noise get a seed of light (equation 8)."""
SEEN_SIGMAS = 3.0
"""Something in a place that is known beforehand counts as seen from this significance."""
HINT_SIGMAS = 2.0
"""From here on it is a hint, which counts only together with other evidence."""
FALSE_GROWTH = 0.2
"""This takes the place of `FALSE_ALARMS` in a box that follows light (equation 25)."""
DOUBT_SIGMAS = 1.5
"""A box that fails to grow by less than this is not counted, but adds to the error."""
MARGIN = 3
"""Light fades, and goes on unseen. So a box that passes is fitted at so many times its length."""
RINGING_SHARE = 0.05
"""Beside a pulse, a bin may show this share of it where there is no light."""

# In the learner

MIRROR_QUANTILE = 0.9
MIRROR_MARGIN = 1.15
"""Light must exceed, by this factor, what the other side stays below in this share of traces."""
STILL_FALLING = 0.9
"""Peeling goes on while the noise in a box of any width falls below this share in a turn."""
OUTLIER_SIGMAS = 4.0
"""A trace that lies further from the others loses its weight."""
PICKUP_SHARE = 0.5
"""Where the negative side of a run's sum reaches this share of the positive one, that is pickup."""
