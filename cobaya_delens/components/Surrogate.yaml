# Stands in for a theory code, as the polynomial that `cobaya-delens fit` made from runs of it. It
# takes that code's parameters, and serves Cl, unlensed_Cl, Hubble, the distances, fsigma8, sigma8_z
# and derived parameters, as far as the runs had them. A point outside their range is rejected.

# The PREFIX.surrogate.npz that the command wrote.
file: null

params:
  # How far the point is from the centre of the runs, as a fraction of the trained range.
  surrogate_distance:
    derived: True
    latex: d_{\rm surrogate}

# Evaluations per second, until Cobaya has measured it.
speed: 500
# Stop at an unexpected error. A point that is known to be impossible is rejected in any case.
stop_at_error: True
