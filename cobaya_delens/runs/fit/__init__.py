"""`fit`: a chain on a polynomial that stands in for the theory code, and is checked against it."""
