"""δK for one potential. The lensing formulas are in `integrand` alone."""
