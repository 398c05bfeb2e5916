"""`calibrate light`: the shape of the light, from the mean of dim flashes."""
