# A ΛCDM chain on delensed WMAP9 TT, with a prior on tau.
#   cobaya-install cobaya_delens.WMAP9 -p packages
#   cobaya-delens fit yamls/wmap9_lcdm.yaml -p packages
# The data's errors are diagonal estimates, so this is not the official WMAP likelihood.

theory:
  camb:
    extra_args: {lens_potential_accuracy: 1, pivot_scalar: 0.002}
  cobaya_delens.Delens:
    potential: fiducial
    fiducial: wmap9

likelihood:
  cobaya_delens.WMAP9:

params:
  ombh2:
    prior: {min: 0.015, max: 0.03}
    ref: {dist: norm, loc: 0.0226, scale: 0.0002}
    proposal: 0.0003
    latex: \Omega_b h^2
  omch2:
    prior: {min: 0.07, max: 0.17}
    ref: {dist: norm, loc: 0.114, scale: 0.001}
    proposal: 0.002
    latex: \Omega_c h^2
  H0:
    prior: {min: 50, max: 90}
    ref: {dist: norm, loc: 69.7, scale: 0.5}
    proposal: 1
    latex: H_0
  tau:
    prior: {min: 0.02, max: 0.2}
    ref: {dist: norm, loc: 0.087, scale: 0.003}
    proposal: 0.005
    latex: \tau
  ns:
    prior: {min: 0.85, max: 1.1}
    ref: {dist: norm, loc: 0.971, scale: 0.003}
    proposal: 0.005
    latex: n_s
  logA:
    prior: {min: 2.8, max: 3.6}
    ref: {dist: norm, loc: 3.18, scale: 0.005}
    proposal: 0.01
    drop: True
    latex: \ln(10^{10} A_s)
  As:
    value: "lambda logA: 1e-10 * np.exp(logA)"
    latex: A_s
  mnu: 0

prior:
  # TT alone does not measure tau. This is WMAP9's result with polarisation.
  tau_prior: "lambda tau: stats.norm.logpdf(tau, loc=0.089, scale=0.014)"

sampler:
  mcmc:
    Rminus1_stop: 0.02

output: chains/wmap9_lcdm
