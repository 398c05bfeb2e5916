"""Measuring the noise of a channel, with or without light in its run."""
