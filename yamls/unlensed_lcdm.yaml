# ΛCDM from the combined, unlensed spectra of Planck, ACT and SPT, with no lensing in the theory.
# docs/combined.md has the job file and the commands that fetch its data.
#   cobaya-delens combine job.yaml -o joint
#   cobaya-delens fit yamls/unlensed_lcdm.yaml

theory:
  camb:

likelihood:
  cobaya_delens.Unlensed:
    data: joint.npz

params:
  ombh2:
    prior: {min: 0.02, max: 0.025}
    ref: {dist: norm, loc: 0.0225, scale: 0.00005}
    proposal: 0.00008
    latex: \Omega_{\rm b} h^2
  omch2:
    prior: {min: 0.1, max: 0.14}
    ref: {dist: norm, loc: 0.1186, scale: 0.0005}
    proposal: 0.0007
    latex: \Omega_{\rm c} h^2
  theta_MC_100:
    prior: {min: 1.03, max: 1.05}
    ref: {dist: norm, loc: 1.0408, scale: 0.0001}
    proposal: 0.0002
    drop: True
    latex: 100\theta_{\rm MC}
  cosmomc_theta:
    value: "lambda theta_MC_100: theta_MC_100 / 100"
    derived: False
  tau:
    # This stands for Planck's polarisation below ℓ=30.
    prior: {dist: norm, loc: 0.0543, scale: 0.007}
    ref: {dist: norm, loc: 0.0543, scale: 0.001}
    proposal: 0.001
    latex: \tau
  logA:
    prior: {min: 2.8, max: 3.3}
    ref: {dist: norm, loc: 3.043, scale: 0.002}
    proposal: 0.002
    drop: True
    latex: \ln(10^{10} A_{\rm s})
  As:
    value: "lambda logA: 1e-10 * np.exp(logA)"
    latex: A_{\rm s}
  ns:
    prior: {min: 0.9, max: 1.05}
    ref: {dist: norm, loc: 0.971, scale: 0.002}
    proposal: 0.003
    latex: n_{\rm s}
  mnu: 0.06
  H0:
    latex: H_0
  thetastar:
    latex: 100\theta_*

sampler:
  mcmc:
    Rminus1_stop: 0.02

output: chains/unlensed_lcdm
