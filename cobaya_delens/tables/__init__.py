"""What no cosmology changes: the recursions in ℓ, quadrature rules and interpolation.

May import `base`.
"""
