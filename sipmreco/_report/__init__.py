"""One page on a run and its channels. It starts at `report.py`."""
