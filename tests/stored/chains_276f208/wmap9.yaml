theory:
  camb: {extra_args: {lens_potential_accuracy: 0}}
  cobaya_delens.Delens: {potential: fiducial}
likelihood:
  cobaya_delens.WMAP9: {data: wmap_tt_spectrum_9yr_v5.txt, lmax: 300}
params:
  H0: 67.32
  ombh2: 0.022383
  omch2: 0.12011
  tau: 0.0543
  ns: 0.96605
  As: {prior: {min: 2.0e-9, max: 2.2e-9}, ref: 2.1e-9, proposal: 1.0e-11}
sampler: {mcmc: {max_samples: 6, seed: 1, measure_speeds: False}}
output: chain/wmap9
