"""The sensor's circuit, from pairs of flashes (paper, section 4).

Two flashes release the charges S1 and S2 when each comes alone, and S when both come. The ratio
r2 = (S - S1) / S2 says how far the cells have recovered at the delay between them.
`calibrate_double_pulse` is the entry point.
"""
