# Compares data that were delensed once with delensed_Cl from cobaya_delens.Delens.

# An .npz from `cobaya-delens delens`, or lensed data to delens at start-up: a candl, CMBlikes
# or SACC data set, plik_lite's folder, or tables. With null, a mock survey is made.
data: null
# Options of read_bandpowers for lensed data, such as {covariance: cov.txt}.
data_options: null
# Any of tt, te, ee and bb. Default: all that the data have.
spectra: null
# The range of band centres. Default: all of the data, or 2 to 1500 for the mock.
lmin: null
lmax: null
# The name of a parameter, such as A_planck, whose square divides the theory.
calibration_param: null
# The name of a polarisation calibration P, such as P_act or Ecal. With A for the one above, the
# convention act divides TE by A²P and EE by A²P², and spt divides them by AP and P².
polarisation_param: null
# act or spt. Default: the data set's own.
polarisation_convention: null

# The rest describe the mock. Its variance is that of the lensed sky plus noise.

# The true cosmology, in the form of Delens' option of this name. Default: the one that Delens has.
# Lensed data are delensed with this cosmology's potential, if Delens has no fixed one.
fiducial: null
# Fraction of the sky.
fsky: 0.4
# Full width at half maximum, in arcmin.
beam: 3
# White noise in μK arcmin. Default for polarisation: √2 times that for temperature.
noise_t: 5
noise_p: null
# Multipoles per band; 1 is unbinned.
bin_width: 10
# A random seed, which adds Gaussian scatter. With null, the data have no scatter.
seed: null

type: CMB
# Evaluations per second, until Cobaya has measured it.
speed: 500
# Stop at an unexpected error. A point that is known to be impossible is rejected in any case.
stop_at_error: True
