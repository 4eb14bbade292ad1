"""Measured spectra: solving for bands, their covariance and χ²."""
