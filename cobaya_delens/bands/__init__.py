"""Measured spectra: solving for bands, their covariance and χ².

May import `lensing` and the layers below it.
"""
