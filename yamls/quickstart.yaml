# A first chain: r, As and ns from a mock survey, on delensed spectra.
#   cobaya-run yamls/quickstart.yaml
# The mock's inputs, which the chain recovers: r = 0.01, logA = 3.0448, ns = 0.96605.

theory:
  camb:
    extra_args:
      # These two make each step twenty times faster, and the mock is made with them too.
      # For real data, set lens_potential_accuracy to 1 or more and remove the other line.
      lens_potential_accuracy: 0
      Accuracy.AccurateBB: False
  cobaya_delens.Delens:
    # One fixed kernel delenses both the data and the theory.
    potential: fiducial
    fiducial: {base: planck2018, r: 0.01}

likelihood:
  cobaya_delens.Intrinsic:
    spectra: [tt, te, ee, bb]
    lmin: 30
    lmax: 1000
    fsky: 0.4
    beam: 10
    noise_t: 2

params:
  r:
    prior: {min: 0, max: 0.1}
    ref: {dist: norm, loc: 0.012, scale: 0.001}
    proposal: 0.0007
    latex: r
  logA:
    prior: {min: 2.9, max: 3.2}
    ref: {dist: norm, loc: 3.043, scale: 0.002}
    proposal: 0.0015
    drop: True
    latex: \ln(10^{10} A_s)
  As:
    value: "lambda logA: 1e-10 * np.exp(logA)"
    latex: A_s
  ns:
    prior: {min: 0.9, max: 1.05}
    ref: {dist: norm, loc: 0.968, scale: 0.002}
    proposal: 0.003
    latex: n_s
  ombh2: 0.022383
  omch2: 0.12011
  H0: 67.32
  tau: 0.0543
  mnu: 0.06

sampler:
  mcmc:
    # Each of the three parameters reruns CAMB, so there are no speeds to compare.
    measure_speeds: False
    Rminus1_stop: 0.07
    Rminus1_cl_stop: 0.5

output: chains/quickstart
# Each run replaces the last.
force: True
