# The likelihood of a mock survey whose maps are delensed as cobaya_delens.PartialLensing
# describes. The data have no random scatter, so the true cosmology has χ² = 0.

# The true cosmology: planck2018, wmap9, wmap7, or a mapping of changes in CAMB's names, such as
# {r: 0.01}. Precision follows the run's camb.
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

# The maps' noise is that of PartialLensing's survey, if it has one. True uses the three options
# below instead, for maps that are delensed with another telescope's reconstruction.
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

type: CMB
# Evaluations per second, until Cobaya has measured it.
speed: 2000
# Stop at an unexpected error, and do not reject the point.
stop_at_error: True
