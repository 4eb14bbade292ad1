"""Results from a whole Cobaya model or chain: Fisher matrices, and the potential's posterior."""
