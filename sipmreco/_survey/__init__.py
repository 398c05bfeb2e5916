"""The sample of the inputs that is taken before the loop, and what is learnt from it."""
