"""The sensor: its circuit, its cells and the pulse of one p.e."""
