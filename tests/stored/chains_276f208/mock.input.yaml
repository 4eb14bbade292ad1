theory:
  camb:
    extra_args:
      lens_potential_accuracy: 0
  cobaya_delens.Delens:
    potential: fiducial
  cobaya_delens.PartialLensing:
    efficiency: 0.3
likelihood:
  cobaya_delens.Intrinsic:
    spectra: tt
    lmax: 300
  cobaya_delens.Forecast:
    spectra: tt
    lmax: 300
  peak:
    class: cobaya_delens.Feed
    likelihood: promises.first_peak.FirstPeak
    spectra: partially_lensed_Cl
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
  A_lens:
    prior:
      min: 0
      max: 2
    ref: 1
    proposal: 0.1
sampler:
  mcmc:
    max_samples: 6
    seed: 1
    measure_speeds: false
output: mock
