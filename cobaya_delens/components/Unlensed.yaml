# Compares unlensed_Cl with spectra that `cobaya-delens combine` made from one or more experiments.
# The lensing potential and the calibrations are marginalised, so this has no parameters, and the
# theory code need not compute lensing or the non-linear matter power.

# The .npz that the command wrote.
data: null
# The last multipole to ask of the theory code. Above it, the job's fiducial spectra stand in.
# Default: as far as the data need. Set it for an emulator that ends sooner.
lmax: null

type: CMB
# Evaluations per second, until Cobaya has measured it.
speed: 700
# Stop at an unexpected error. A point that is known to be impossible is rejected in any case.
stop_at_error: True
