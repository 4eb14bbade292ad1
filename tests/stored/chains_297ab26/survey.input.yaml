theory:
  camb:
    extra_args:
      lens_potential_accuracy: 0
  cobaya_delens.PartialLensing:
    nodes:
    - 20
    - 200
    survey:
      noise_t: 5
      beam: 10
      lmax: 500
likelihood:
  cobaya_delens.Forecast:
    spectra:
    - tt
    - te
    - ee
    - bb
    - pp
    lmax: 400
    fsky: 0.1
params:
  H0: 67.32
  ombh2: 0.022383
  omch2: 0.12011
  tau: 0.0543
  ns: 0.96605
  As:
    prior:
      min: 2.0e-09
      max: 2.2e-09
    ref: 2.1e-09
    proposal: 1.0e-11
  lnA_phi_0:
    prior:
      min: -1
      max: 1
    ref: 0.05
    proposal: 0.05
  lnA_phi_1:
    prior:
      min: -1
      max: 1
    ref: -0.02
    proposal: 0.02
sampler:
  mcmc:
    max_samples: 6
    seed: 1
    measure_speeds: false
output: survey
