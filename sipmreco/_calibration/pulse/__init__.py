"""The pulse shape and the scale from bright flashes, where no single p.e. shows."""
