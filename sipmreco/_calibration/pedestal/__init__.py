"""`calibrate pedestal`: the noise, level and fixed pattern of each channel."""
