theory:
  camb:
    extra_args:
      lens_potential_accuracy: 0
  cobaya_delens.PartialLensing:
    survey:
      noise_t: 5
      beam: 10
      lmax: 500
      rho:
        L:
        - 2
        - 1000
        rho:
        - 0.6
        - 0.6
likelihood:
  deep:
    class: cobaya_delens.Forecast
    spectra:
    - bb
    lmax: 300
    fsky: 0.05
  wide:
    class: cobaya_delens.Forecast
    spectra:
    - tt
    - ee
    lmax: 400
    fsky: 0.3
    survey:
      noise_t: 20
      beam: 10
      lmax: 500
  cobaya_delens.MockBAO: null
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
  A_phi:
    prior:
      min: 0
      max: 2
    ref: 1.02
    proposal: 0.03
sampler:
  mcmc:
    max_samples: 6
    seed: 1
    measure_speeds: false
output: patches
