"""Reading waveforms from ROOT files.

In order: `opening` checks a file, `catalogue` lists its tables, `choosing` finds the columns with
waveforms, and `table_source` reads them.
"""
