"""`calibrate energy`: the energy of a photon, from gamma lines or minimum-ionising particles."""
