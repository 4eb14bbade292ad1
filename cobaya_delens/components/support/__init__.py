"""What the components share, and all that they rely on in Cobaya."""
