# The Simons Observatory's search for r, delensed with its large telescope, LSST and the CIB.
#   cobaya-delens forecast yamls/forecast_so_r.yaml
# That takes under a minute, and draws each tracer in forecast_so_r_tracers.png.

theory:
  camb:
    extra_args:
      lens_potential_accuracy: 4
  cobaya_delens.PartialLensing:
    # The large telescope reconstructs the potential, and supplies the E modes for delensing.
    survey:
      channels: so_lat
      # Foregrounds spoil temperature above 3000.
      lmin: 30
      lmax: {t: 3000, e: 5000, b: 5000}
      tracers:
        LSST: lsst_gold
        CIB: planck_cib
      fixed_filters: True

likelihood:
  # The small telescopes measure the B modes.
  small_telescopes:
    class: cobaya_delens.Forecast
    maps:
      channels: so_sat
      deproject: [dust, synchrotron]
    spectra: [bb]
    lmin: 30
    lmax: 300
    fsky: 0.1
    covariance: lensing
    bin_width: 10

params:
  r:
    prior: {min: 0, max: 0.1}
    ref: {dist: norm, loc: 0.002, scale: 0.0005}
    proposal: 0.001
    latex: r
  ombh2: 0.022383
  omch2: 0.12011
  H0: 67.32
  tau: 0.0543
  ns: 0.96605
  As: 2.1005e-9
  mnu: 0.06

sampler:
  mcmc:
    Rminus1_stop: 0.01

output: chains/forecast_so_r
