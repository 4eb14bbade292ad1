"""From bytes to numbers: text, FITS and .npy, whatever the numbers mean."""
