# The outside tracers that can be called by name. Each is used from L = lmin to lmax.

lsst_gold:
  source: The Rubin Observatory's LSST gold sample, as in arXiv:1705.02332.
  kind: galaxies
  # Per square arcminute, at all redshifts, with n(z) ∝ z^alpha exp[−(z/z0)^beta].
  density: 40
  z0: 0.311
  alpha: 2
  beta: 1
  # The coefficients of 1, z, z², …
  bias: [1, 0.84]
  edges: [0, 0.5, 1, 2, 3, 4, 7]
  lmin: 20
  lmax: 2048

planck_cib:
  source: >-
    Planck's CIB at 353 GHz, in the model of Hall et al. (arXiv:0912.4315). The three amplitudes
    are not published values: they are tuned to arXiv:1705.02332 and arXiv:2110.09730.
  kind: cib
  nu: 353
  T: 34
  nu_break: 4955
  z_peak: 2
  z_width: 2
  # In Jy²/sr: the clustered power at L=500, the shot noise, and Galactic dust as dust L^dust_slope.
  C_500: 1148
  shot_noise: 225.6
  dust: 3.0e+8
  dust_slope: -2.17
  lmin: 100
  lmax: 2048
