# A_lens and ΛCDM from Planck's plik_lite, on an emulator. It takes minutes.
#   pip install "cobaya_delens[emulator]"
#   cobaya-install yamls/emulator_alens.yaml -p packages --just-data
#   cobaya-run yamls/emulator_alens.yaml

theory:
  cobaya_delens.CosmoPower:
  cobaya_delens.PartialLensing:
    # Every likelihood gets the partially lensed spectra as its Cl.
    provides: [Cl]

likelihood:
  planck_2018_highl_plik.TTTEEE_lite_native:

params:
  A_lens:
    prior: {min: 0, max: 3}
    ref: {dist: norm, loc: 1.13, scale: 0.02}
    latex: A_{\rm lens}
  ombh2:
    prior: {min: 0.019, max: 0.026}
    ref: {dist: norm, loc: 0.0226, scale: 0.00005}
    latex: \Omega_b h^2
  omch2:
    prior: {min: 0.1, max: 0.14}
    ref: {dist: norm, loc: 0.1185, scale: 0.0001}
    latex: \Omega_c h^2
  H0:
    prior: {min: 60, max: 80}
    ref: {dist: norm, loc: 68.7, scale: 0.05}
    latex: H_0
  tau:
    # Stands in for low-ℓ polarisation, which this run leaves out.
    prior: {dist: norm, loc: 0.0506, scale: 0.0086}
    ref: {dist: norm, loc: 0.051, scale: 0.001}
    latex: \tau
  ns:
    prior: {min: 0.9, max: 1.05}
    ref: {dist: norm, loc: 0.971, scale: 0.001}
    latex: n_s
  logA:
    prior: {min: 2.8, max: 3.3}
    ref: {dist: norm, loc: 3.035, scale: 0.002}
    latex: \ln(10^{10} A_s)

sampler:
  mcmc:
    Rminus1_stop: 0.02
    # The most efficient step for a Gaussian posterior whose covariance is known.
    proposal_scale: 1.8
    # The curvature at the best fit, which is kept until the chain knows better.
    learn_proposal_Rminus1_max: 0.1
    covmat_params: [A_lens, ombh2, omch2, H0, tau, ns, logA, A_planck]
    covmat:
      - [4.463e-3, 5.791e-6, -5.505e-5, 2.665e-2, -1.735e-4, 1.609e-4, -4.911e-4, -1.411e-5]
      - [5.791e-6, 2.955e-8, -1.827e-7, 9.857e-5, -8.394e-9, 4.947e-7, -3.554e-7, 4.193e-10]
      - [-5.505e-5, -1.827e-7, 2.456e-6, -1.110e-3, -8.718e-8, -6.245e-6, 5.598e-6, 1.761e-9]
      - [2.665e-2, 9.857e-5, -1.110e-3, 5.266e-1, 2.770e-5, 2.888e-3, -2.446e-3, 1.379e-7]
      - [-1.735e-4, -8.394e-9, -8.718e-8, 2.770e-5, 7.425e-5, 8.142e-7, 1.480e-4, 7.815e-9]
      - [1.609e-4, 4.947e-7, -6.245e-6, 2.888e-3, 8.142e-7, 2.501e-5, -1.448e-5, 1.083e-8]
      - [-4.911e-4, -3.554e-7, 5.598e-6, -2.446e-3, 1.480e-4, -1.448e-5, 3.366e-4, 1.246e-5]
      - [-1.411e-5, 4.193e-10, 1.761e-9, 1.379e-7, 7.815e-9, 1.083e-8, 1.246e-5, 6.220e-6]

output: chains/emulator_alens
