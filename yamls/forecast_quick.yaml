# A small Fisher forecast of what delensing gains for r, in under a minute.
#   cobaya-delens forecast yamls/forecast_quick.yaml
# It stops at ℓ=1500 and fixes most of ΛCDM. forecast_so.yaml and forecast_s4.yaml do neither.

theory:
  camb:
    extra_args:
      lens_potential_accuracy: 1
  cobaya_delens.PartialLensing:
    survey:
      # μK arcmin, arcmin, and the last mode of the reconstruction.
      noise_t: 1
      beam: 3
      lmax: 1500
      # The maps are filtered once, whatever the parameters turn out to be.
      fixed_filters: True

likelihood:
  cobaya_delens.Forecast:
    fiducial: {r: 0.01}
    spectra: [tt, te, ee, bb, pp]
    lmax: 1500
    fsky: 0.1
    covariance: lensing

params:
  r:
    prior: {min: 0, max: 0.1}
    ref: 0.01
    proposal: 0.001
    latex: r
  A_phi:
    prior: {min: 0.5, max: 1.5}
    ref: 1
    proposal: 0.01
    latex: A_\phi
  H0:
    prior: {min: 60, max: 75}
    ref: 67.32
    proposal: 0.1
    latex: H_0
  ombh2: 0.022383
  omch2: 0.12011
  tau: 0.0543
  ns: 0.96605
  As: 2.1005e-9
  mnu: 0.06

sampler:
  mcmc:
    # Once the forecast has been made:
    # covmat: forecast_quick.covmat
    Rminus1_stop: 0.02

output: chains/forecast_quick
