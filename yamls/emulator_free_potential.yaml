# ΛCDM from Planck's spectra and lensing, with a potential that is free of the cosmology.
#   pip install "cobaya_delens[emulator]"
#   cobaya-install yamls/emulator_free_potential.yaml -p packages --just-data
#   cobaya-run yamls/emulator_free_potential.yaml

theory:
  cobaya_delens.CosmoPower:
  cobaya_delens.PartialLensing:
    # Every likelihood gets the partially lensed spectra as its Cl.
    provides: [Cl]
    # A fixed base, so that the potential tells nothing of the cosmological parameters.
    potential: fiducial
    nodes: [10, 40, 125, 400, 1000]

likelihood:
  planck_2018_highl_plik.TTTEEE_lite_native:
  planck_2018_lensing.native:

params:
  lnA_phi_0: &node
    prior: {min: -2, max: 2}
    ref: {dist: norm, loc: 0, scale: 0.02}
  lnA_phi_1: *node
  lnA_phi_2: *node
  lnA_phi_3: *node
  lnA_phi_4: *node
  ombh2:
    prior: {min: 0.019, max: 0.026}
    ref: {dist: norm, loc: 0.02256, scale: 0.00005}
    latex: \Omega_b h^2
  omch2:
    prior: {min: 0.1, max: 0.14}
    ref: {dist: norm, loc: 0.119, scale: 0.0001}
    latex: \Omega_c h^2
  H0:
    prior: {min: 60, max: 80}
    ref: {dist: norm, loc: 68.47, scale: 0.05}
    latex: H_0
  tau:
    # Stands in for low-ℓ polarisation, which this run leaves out.
    prior: {dist: norm, loc: 0.0506, scale: 0.0086}
    ref: {dist: norm, loc: 0.0515, scale: 0.001}
    latex: \tau
  ns:
    prior: {min: 0.9, max: 1.05}
    ref: {dist: norm, loc: 0.972, scale: 0.001}
    latex: n_s
  logA:
    prior: {min: 2.8, max: 3.3}
    ref: {dist: norm, loc: 3.038, scale: 0.002}
    latex: \ln(10^{10} A_s)

sampler:
  mcmc:
    Rminus1_stop: 0.02
    # The curvature at the best fit, which is kept until the chain knows better.
    learn_proposal_Rminus1_max: 0.1
    covmat_params: [lnA_phi_0, lnA_phi_1, lnA_phi_2, lnA_phi_3, lnA_phi_4, ombh2, omch2, H0, tau, ns, logA, A_planck]
    covmat:
      - [4.321e-1, -3.392e-2, 1.339e-2, -2.518e-2, 6.094e-2, 3.797e-6, -2.115e-5, 1.122e-2, -2.176e-6, 2.449e-4, 5.821e-5, 2.653e-7]
      - [-3.392e-2, 6.539e-3, -1.958e-3, 2.946e-3, -1.494e-2, -6.718e-7, 1.610e-6, -1.008e-3, -8.940e-7, -5.899e-5, -3.131e-5, 4.545e-8]
      - [1.339e-2, -1.958e-3, 2.064e-3, -1.786e-3, 1.411e-3, 4.521e-7, -2.816e-6, 1.553e-3, 7.198e-7, 9.577e-6, -4.845e-6, 1.956e-7]
      - [-2.518e-2, 2.946e-3, -1.786e-3, 1.297e-2, 1.968e-3, 1.007e-6, 4.531e-6, -1.101e-3, -2.962e-6, 1.491e-5, 2.748e-5, 3.512e-7]
      - [6.094e-2, -1.494e-2, 1.411e-3, 1.968e-3, 2.603e-1, 1.422e-5, -1.237e-5, 1.661e-2, 8.211e-6, 1.086e-3, 6.204e-4, 3.403e-8]
      - [3.797e-6, -6.718e-7, 4.521e-7, 1.007e-6, 1.422e-5, 2.816e-8, -1.736e-7, 9.324e-5, -6.441e-9, 5.162e-7, -3.091e-7, 1.103e-9]
      - [-2.115e-5, 1.610e-6, -2.816e-6, 4.531e-6, -1.237e-5, -1.736e-7, 2.432e-6, -1.086e-3, -1.228e-7, -6.164e-6, 5.489e-6, -6.274e-9]
      - [1.122e-2, -1.008e-3, 1.553e-3, -1.101e-3, 1.661e-2, 9.324e-5, -1.086e-3, 5.101e-1, 4.305e-5, 2.858e-3, -2.353e-3, 3.456e-6]
      - [-2.176e-6, -8.940e-7, 7.198e-7, -2.962e-6, 8.211e-6, -6.441e-9, -1.228e-7, 4.305e-5, 7.463e-5, 8.905e-7, 1.486e-4, -2.853e-8]
      - [2.449e-4, -5.899e-5, 9.577e-6, 1.491e-5, 1.086e-3, 5.162e-7, -6.164e-6, 2.858e-3, 8.905e-7, 2.899e-5, -1.178e-5, 1.546e-8]
      - [5.821e-5, -3.131e-5, -4.845e-6, 2.748e-5, 6.204e-4, -3.091e-7, 5.489e-6, -2.353e-3, 1.486e-4, -1.178e-5, 3.391e-4, 1.244e-5]
      - [2.653e-7, 4.545e-8, 1.956e-7, 3.512e-7, 3.403e-8, 1.103e-9, -6.274e-9, 3.456e-6, -2.853e-8, 1.546e-8, 1.244e-5, 6.252e-6]

output: chains/emulator_free_potential
