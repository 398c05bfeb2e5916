"""The few waveforms that are read before the loop, and what is learnt from them.

The entry points are `learning.learn_from_files` and `learning.learn`. `sampler` chooses the
entries, or `ranges` where there are conditions. `polarity`, `noise` and `background` each give
settings, and `remarks` words what the user should know.
"""
