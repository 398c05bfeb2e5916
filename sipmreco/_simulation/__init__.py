"""Simulated waveforms: light, cells, readout and digitizer. It starts at `simulator.py`."""
