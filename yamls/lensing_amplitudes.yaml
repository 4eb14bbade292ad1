# Do Planck, ACT and SPT show excess lensing? A_2pt scales the potential that smooths the spectra,
# and A_recon the one that the lensing measurements see. docs/fit.md has the job and its data.
#   cobaya-delens fit yamls/lensing_amplitudes.yaml

theory:
  camb:
  cobaya_delens.PartialLensing: {provides: [Cl], potential: matter}

likelihood:
  cobaya_delens.Lensed: {job: job.yaml}

params:
  thetastar: {prior: {min: 0.0103, max: 0.0105}, ref: 0.01042, latex: '\theta_*'}
  ombh2: {prior: {min: 0.02, max: 0.025}, ref: 0.022, latex: '\Omega_{\rm b} h^2'}
  omch2: {prior: {min: 0.1, max: 0.14}, ref: 0.124, latex: '\Omega_{\rm c} h^2'}
  # This prior stands for Planck's polarisation below ℓ=30.
  tau: {prior: {dist: norm, loc: 0.0566, scale: 0.0058}, ref: 0.07, latex: '\tau'}
  logA: {prior: {min: 2.8, max: 3.3}, ref: 3.1, drop: True, latex: '\ln 10^{10} A_{\rm s}'}
  As: {value: "lambda logA: 1e-10 * np.exp(logA)", derived: False}
  ns: {prior: {min: 0.9, max: 1.05}, ref: 0.955, latex: 'n_{\rm s}'}
  mnu: 0.06
  A_2pt: {prior: {min: 0.5, max: 1.5}, ref: 0.9, drop: True, latex: 'A_{\rm 2pt}'}
  A_recon: {prior: {min: 0.5, max: 1.5}, ref: 0.9, drop: True, latex: 'A_{\rm recon}'}
  A_phi: {value: "lambda A_recon: A_recon", derived: False}
  A_lens: {value: "lambda A_2pt, A_recon: A_2pt / A_recon", derived: False}
  H0: {latex: H_0}

sampler:
  mcmc: {Rminus1_stop: 0.02}

output: chains/amplitudes
