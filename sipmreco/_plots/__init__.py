"""Pictures, drawn from plain data. They start at `pictures.py` and `calibration.py`."""
