"""What a digitizer does to samples, and how that is undone."""
