"""Where spectra and potentials come from: CAMB, files, and their continuation to high ℓ."""
