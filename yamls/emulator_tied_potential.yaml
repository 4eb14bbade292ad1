# ΛCDM from Planck's spectra and lensing, with the potential that the cosmology predicts.
#   pip install "cobaya_delens[emulator]"
#   cobaya-install yamls/emulator_tied_potential.yaml -p packages --just-data
#   cobaya-run yamls/emulator_tied_potential.yaml

theory:
  cobaya_delens.CosmoPower:
  cobaya_delens.PartialLensing:
    # Every likelihood gets the partially lensed spectra as its Cl.
    provides: [Cl]
    # With their parameters at 0, the nodes only record the potential in the chain.
    nodes: [10, 40, 125, 400, 1000]

likelihood:
  planck_2018_highl_plik.TTTEEE_lite_native:
  planck_2018_lensing.native:

params:
  lnA_phi_0: 0
  lnA_phi_1: 0
  lnA_phi_2: 0
  lnA_phi_3: 0
  lnA_phi_4: 0
  ombh2:
    prior: {min: 0.019, max: 0.026}
    ref: {dist: norm, loc: 0.02242, scale: 0.00005}
    latex: \Omega_b h^2
  omch2:
    prior: {min: 0.1, max: 0.14}
    ref: {dist: norm, loc: 0.12016, scale: 0.0001}
    latex: \Omega_c h^2
  H0:
    prior: {min: 60, max: 80}
    ref: {dist: norm, loc: 67.89, scale: 0.05}
    latex: H_0
  tau:
    # Stands in for low-ℓ polarisation, which this run leaves out.
    prior: {dist: norm, loc: 0.0506, scale: 0.0086}
    ref: {dist: norm, loc: 0.056, scale: 0.001}
    latex: \tau
  ns:
    prior: {min: 0.9, max: 1.05}
    ref: {dist: norm, loc: 0.9657, scale: 0.001}
    latex: n_s
  logA:
    prior: {min: 2.8, max: 3.3}
    ref: {dist: norm, loc: 3.049, scale: 0.002}
    latex: \ln(10^{10} A_s)

sampler:
  mcmc:
    Rminus1_stop: 0.02
    # The curvature at the best fit, which is kept until the chain knows better.
    learn_proposal_Rminus1_max: 0.1
    covmat_params: [ombh2, omch2, H0, tau, ns, logA, A_planck]
    covmat:
      - [2.054e-8, -9.333e-8, 5.500e-5, 2.849e-7, 2.365e-7, 4.817e-7, 2.575e-8]
      - [-9.333e-8, 1.457e-6, -6.313e-4, -3.846e-6, -3.452e-6, -4.961e-6, -3.287e-7]
      - [5.500e-5, -6.313e-4, 2.972e-1, 1.725e-3, 1.547e-3, 2.372e-3, 1.488e-4]
      - [2.849e-7, -3.846e-6, 1.725e-3, 6.033e-5, 1.085e-5, 1.086e-4, -1.131e-6]
      - [2.365e-7, -3.452e-6, 1.547e-3, 1.085e-5, 1.715e-5, 1.382e-5, 8.648e-7]
      - [4.817e-7, -4.961e-6, 2.372e-3, 1.086e-4, 1.382e-5, 2.254e-4, 9.244e-6]
      - [2.575e-8, -3.287e-7, 1.488e-4, -1.131e-6, 8.648e-7, 9.244e-6, 6.157e-6]

output: chains/emulator_tied_potential
