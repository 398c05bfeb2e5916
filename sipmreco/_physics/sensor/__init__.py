"""The sensor: its circuit, its cells and the pulse of one p.e.

Start with `cells.Cells`, which describes a sensor on its load. There are three entry points:
`response.single_pe_response` gives its pulse, `montecarlo.simulate_cells` follows it photon by
photon, and `population.expected_charge` gives the mean of that from a few `cohorts` of cells.
`steady.steady_state` is where they all start from in background light.
"""
