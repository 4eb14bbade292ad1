"""Input, output and the disk cache."""
