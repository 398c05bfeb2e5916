"""From samples to the charge that the sensor released."""
