"""What `calibrate spe` and `calibrate pulse` share: a template for each channel."""
