"""δK for one potential. The lensing formulas are in `integrand` alone.

May import `tables` and `base`.
"""
