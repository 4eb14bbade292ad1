"""Where spectra and potentials come from: CAMB, files, and their continuation to high ℓ.

May import `surveys` and the layers below it, and camb inside a function.
"""
