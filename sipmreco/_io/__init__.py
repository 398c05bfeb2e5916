"""Reading and writing files.

`inputs` turns names into a list of files, `root` and `text` read them, `remote` reaches those on
servers, and `output` and `reco_file` write results.
"""
