"""Measuring the noise of a channel, with or without light in its run.

The entry point is `learner.learn`, which takes the `ChannelData` of `channel_data`. It measures the
noise with `spectrum`, level and slope with `baseline`, and the light that single traces do not show
with `lost_light` and `hidden_light`. `autoregression` has the formulas of the noise model.
"""
