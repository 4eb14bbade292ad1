"""What no cosmology changes: fast transforms, recursions in ℓ, quadrature, interpolation."""
