theory:
  camb:
    version: 2.0.5
    path: null
    speed: 0.3
    stop_at_error: false
    extra_args:
      lens_potential_accuracy: 0
    ignore_obsolete: false
    external_primordial_pk: false
    use_non_linear_ratio: false
    renames:
      omegabh2: ombh2
      omegach2: omch2
      omegal: omega_de
      omegak: omk
      yhe: YHe
      yheused: YHe
      YpBBN: Y_p
    input_params:
    - ns
    - As
    - H0
    - ombh2
    - omch2
    - tau
    output_params: []
  cobaya_delens.PartialLensing:
    survey:
      noise_t: 5
      beam: 10
      lmax: 500
      rho:
        L:
        - 2
        - 1000
        rho:
        - 0.6
        - 0.6
    efficiency: null
    noise: null
    noise_column: null
    noise_convention: null
    sky: full
    smooth: true
    speed: 150
    stop_at_error: true
    version: 1.2.0
    input_params:
    - A_phi
    output_params: []
likelihood:
  deep:
    fiducial: planck2018
    fiducial_A_lens: null
    spectra:
    - bb
    lmin: 30
    lmax: 300
    fsky: 0.05
    beam: 3
    noise_t: 5
    noise_p: null
    type: CMB
    speed: 2000
    stop_at_error: true
    version: 1.2.0
    class: cobaya_delens.Forecast
    input_params: []
    output_params: []
  wide:
    fiducial: planck2018
    fiducial_A_lens: null
    spectra:
    - tt
    - ee
    lmin: 30
    lmax: 400
    fsky: 0.3
    survey:
      noise_t: 20
      beam: 10
      lmax: 500
    beam: 3
    noise_t: 5
    noise_p: null
    type: CMB
    speed: 2000
    stop_at_error: true
    version: 1.2.0
    class: cobaya_delens.Forecast
    input_params: []
    output_params: []
  cobaya_delens.MockBAO:
    survey: desi_dr2
    fiducial: null
    type: BAO
    speed: 5000
    stop_at_error: true
    version: 1.2.0
    input_params: []
    output_params: []
params:
  H0:
    value: 67.32
  ombh2:
    value: 0.022383
    renames:
    - omegabh2
  omch2:
    value: 0.12011
    renames:
    - omegach2
  tau:
    value: 0.0543
  ns:
    value: 0.96605
  As:
    prior:
      min: 2.0e-09
      max: 2.2e-09
    ref: 2.1e-09
    proposal: 1.0e-11
  A_phi:
    prior:
      min: 0
      max: 2
    ref: 1.02
    proposal: 0.03
  chi2__BAO:
    latex: \chi^2_\mathrm{BAO}
    derived: true
  chi2__CMB:
    latex: \chi^2_\mathrm{CMB}
    derived: true
sampler:
  mcmc:
    sampler_type: mcmc
    supports_periodic_params: true
    burn_in: 0
    max_tries: 40d
    covmat: null
    covmat_params: null
    proposal_scale: 2.4
    output_every: 60s
    learn_every: 40d
    temperature: 1
    learn_proposal: true
    learn_proposal_Rminus1_max: 2.0
    learn_proposal_Rminus1_max_early: 30.0
    learn_proposal_Rminus1_min: 0.0
    max_samples: 6
    Rminus1_stop: 0.01
    Rminus1_cl_stop: 0.2
    Rminus1_cl_level: 0.95
    Rminus1_single_split: 4
    measure_speeds: false
    oversample_power: 0.4
    oversample_thin: true
    drag: false
    blocking:
    - - 1
      - - As
    - - 10
      - - A_phi
    callback_function: null
    callback_every: null
    seed: 1
    check_every: null
    oversample: null
    drag_limits: null
    fallback_covmat_scale: 4
    version: 3.6.2
output: patches
version: 3.6.2
