"""Light of a known shape: what a flash is expected to give, and the count that follows from it."""
