# An S4-like survey that delenses its own maps, with N_eff and the neutrino mass free.
#   cobaya-delens forecast yamls/forecast_s4.yaml
# That takes a few minutes. For a chain, in about 50 under mpirun -n 2:
#   cobaya-delens fit yamls/forecast_s4.yaml

theory:
  camb:
    extra_args:
      lens_potential_accuracy: 5
  cobaya_delens.PartialLensing:
    survey:
      # μK arcmin, with √2 times as much in polarisation, and arcmin.
      noise_t: 1
      beam: 1.4
      # The modes of the reconstruction. Foregrounds spoil temperature above 3000.
      lmin: 30
      lmax: {t: 3000, e: 5000, b: 5000}
      # The maps are filtered once, whatever the parameters turn out to be.
      fixed_filters: True

likelihood:
  # The noise is the survey's.
  cobaya_delens.Forecast:
    fiducial: planck2018
    spectra: [tt, te, ee, bb, pp]
    lmin: 30
    lmax: 5000
    lmax_tt: 3000
    lmax_pp: 3000
    fsky: 0.6
    covariance: lensing

params:
  ombh2:
    prior: {min: 0.02, max: 0.025}
    ref: {dist: norm, loc: 0.022383, scale: 0.00005}
    proposal: 0.00005
    latex: \Omega_{\rm b} h^2
  omch2:
    prior: {min: 0.1, max: 0.14}
    ref: {dist: norm, loc: 0.12011, scale: 0.0005}
    proposal: 0.001
    latex: \Omega_{\rm c} h^2
  theta_MC_100:
    prior: {min: 1.03, max: 1.05}
    ref: {dist: norm, loc: 1.040944, scale: 0.0001}
    proposal: 0.0002
    drop: True
    latex: 100\theta_{\rm MC}
  cosmomc_theta:
    value: "lambda theta_MC_100: theta_MC_100 / 100"
    derived: False
  tau:
    # This stands for Planck's polarisation below ℓ=30.
    prior: {dist: norm, loc: 0.0543, scale: 0.007}
    ref: {dist: norm, loc: 0.0543, scale: 0.003}
    proposal: 0.003
    latex: \tau
  logA:
    prior: {min: 2.8, max: 3.3}
    ref: {dist: norm, loc: 3.04476, scale: 0.005}
    proposal: 0.005
    drop: True
    latex: \ln(10^{10} A_{\rm s})
  As:
    value: "lambda logA: 1e-10 * np.exp(logA)"
    derived: False
  ns:
    prior: {min: 0.9, max: 1.05}
    ref: {dist: norm, loc: 0.96605, scale: 0.002}
    proposal: 0.003
    latex: n_{\rm s}
  nnu:
    prior: {min: 2, max: 4}
    ref: {dist: norm, loc: 3.044, scale: 0.02}
    proposal: 0.04
    latex: N_{\rm eff}
  mnu:
    prior: {min: 0, max: 1}
    ref: {dist: norm, loc: 0.06, scale: 0.01}
    proposal: 0.015
    latex: \sum m_\nu
  H0:
    latex: H_0

sampler:
  mcmc:
    # Once the forecast has been made:
    # covmat: forecast_s4.covmat
    Rminus1_stop: 0.02

output: chains/forecast_s4
