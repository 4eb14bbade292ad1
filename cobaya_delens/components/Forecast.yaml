# The likelihood of a mock survey whose maps are delensed as cobaya_delens.PartialLensing
# describes, or as is stated here. Give one for each patch of sky. The data have no random scatter,
# so the true cosmology has χ² = 0.

# The true cosmology: planck2018, wmap9, wmap7, or a mapping of changes in CAMB's names, such as
# {r: 0.01}. The mock is made by the run's own theory code, with its arguments, and with any other
# parameters that the run fixes.
fiducial: planck2018
# The true A_lens. Default: the run's value if it is fixed, else 1.
fiducial_A_lens: null
# Any of tt, te, ee, bb and pp; with the Gaussian covariance, te needs tt and ee. pp is the
# reconstructed potential, whose noise comes from PartialLensing's survey or noise.
spectra: [tt, te, ee, bb]
lmin: 30
lmax: 1500
# A separate lmax for TT, which has the strongest foregrounds. TE still uses lmax.
lmax_tt: null
# The range of pp. Default: lmin and lmax.
lmin_pp: null
lmax_pp: null
# Fraction of the sky.
fsky: 0.4

# This patch's own delensing, in place of PartialLensing's. Give at most one, in the form of
# PartialLensing's option of the same name. A survey brings its own noise, and an efficiency leaves
# the noise as it is. efficiency: 0 leaves the maps lensed.
survey: null
efficiency: null

# The maps' noise is that of the survey, if there is one. For the maps of another telescope than
# the one that delenses them, give the name of a survey, or any of a survey's entries on noise:
# channels, foregrounds and deproject; or curves; or noise_t, noise_p and beam.
maps: null
# True is short for maps with the three options below, which are also used if there is no survey.
own_noise: False
# Full width at half maximum, in arcmin.
beam: 3
# White noise in μK arcmin. Default for polarisation: √2 times that for temperature.
noise_t: 5
noise_p: null

# gaussian: the exact (Wishart) likelihood of Gaussian maps, at each multipole.
# lensing: a Gaussian likelihood of bands, with the covariance that lensing adds between them.
covariance: gaussian
# The width of those bands. They are narrower at low ℓ, where they do not exceed ℓ/8.
bin_width: 20

# Power that the data have and the model lacks, for a forecast of the bias. It maps a spectrum to a
# file, or to a list of raw C_ℓ in μK² from ℓ=0. With channels, {foregrounds: 0.1} adds a tenth of
# the foregrounds that the ILC leaves.
unmodelled: null

type: CMB
# Evaluations per second, until Cobaya has measured it.
speed: 2000
# Stop at an unexpected error, and do not reject the point.
stop_at_error: True
