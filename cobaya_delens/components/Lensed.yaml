# Compares lensed Cl and pp with the data of a job, as `cobaya-delens combine` takes it. The
# calibrations are profiled with their priors, so this has no parameters.

# The job: a YAML file, or its keys `spectra` and `potential` written here.
job: null
# The last multipole to ask of the theory code. Above it, the job's fiducial spectra stand in.
# Default: as far as the windows go. Set it for an emulator that ends sooner.
lmax: null

type: CMB
# Evaluations per second, until Cobaya has measured it.
speed: 700
# Stop at an unexpected error. A point that is known to be impossible is rejected in any case.
stop_at_error: True
