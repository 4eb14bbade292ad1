"""Types, units, margins, limits, threads and the checks of input."""
