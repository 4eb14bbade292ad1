# A_lens and ΛCDM from Cobaya's own plik_lite likelihood, given partially lensed spectra.
#   cobaya-install yamls/planck_alens.yaml -p packages --just-data
#   cobaya-delens fit yamls/planck_alens.yaml -p packages

theory:
  camb:
    # The copy that pip installed, and not one in the packages path.
    path: global
    extra_args: {lens_potential_accuracy: 1}
  cobaya_delens.PartialLensing:
    # Every likelihood gets the partially lensed spectra as its Cl.
    provides: [Cl]

likelihood:
  planck_2018_highl_plik.TTTEEE_lite_native:

params:
  A_lens:
    prior: {min: 0, max: 3}
    ref: {dist: norm, loc: 1.1, scale: 0.03}
    proposal: 0.04
    latex: A_{\rm lens}
  ombh2:
    prior: {min: 0.019, max: 0.026}
    ref: {dist: norm, loc: 0.0225, scale: 0.0001}
    proposal: 0.0001
    latex: \Omega_b h^2
  omch2:
    prior: {min: 0.1, max: 0.14}
    ref: {dist: norm, loc: 0.119, scale: 0.0005}
    proposal: 0.0005
    latex: \Omega_c h^2
  theta:
    prior: {min: 1.03, max: 1.05}
    ref: {dist: norm, loc: 1.041, scale: 0.0002}
    proposal: 0.0002
    drop: True
    latex: 100\theta_{\rm MC}
  cosmomc_theta:
    value: "lambda theta: theta / 100"
    derived: False
  H0:
    latex: H_0
  tau:
    prior: {min: 0.01, max: 0.15}
    ref: {dist: norm, loc: 0.0543, scale: 0.002}
    proposal: 0.003
    latex: \tau
  ns:
    prior: {min: 0.9, max: 1.05}
    ref: {dist: norm, loc: 0.968, scale: 0.002}
    proposal: 0.002
    latex: n_s
  logA:
    prior: {min: 2.8, max: 3.3}
    ref: {dist: norm, loc: 3.042, scale: 0.002}
    proposal: 0.002
    drop: True
    latex: \ln(10^{10} A_s)
  As:
    value: "lambda logA: 1e-10 * np.exp(logA)"
    latex: A_s
  mnu: 0.06

prior:
  # Stands in for low-ℓ polarisation, which this run leaves out.
  tau_prior: "lambda tau: stats.norm.logpdf(tau, loc=0.0543, scale=0.008)"

sampler:
  mcmc:
    Rminus1_stop: 0.02

output: chains/planck_alens
