"""The stages in order, the batches that they work on, and the systematic band."""
