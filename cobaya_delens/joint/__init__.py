"""Combining experiments into one set of unlensed spectra, with the potential marginalised."""
