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
    nodes:
    - 20
    - 200
    survey:
      noise_t: 5
      beam: 10
      lmax: 500
    efficiency: null
    noise: null
    noise_column: null
    noise_convention: null
    sky: full
    smooth: true
    speed: 150
    stop_at_error: true
    version: 1.1.0
    params:
      pp_0:
        derived: true
        latex: D^{\phi\phi}_{20}
      pp_1:
        derived: true
        latex: D^{\phi\phi}_{200}
    input_params:
    - lnA_phi_0
    - lnA_phi_1
    output_params:
    - pp_0
    - pp_1
likelihood:
  cobaya_delens.Forecast:
    fiducial: planck2018
    fiducial_A_lens: null
    spectra:
    - tt
    - te
    - ee
    - bb
    - pp
    lmin: 30
    lmax: 400
    fsky: 0.1
    beam: 3
    noise_t: 5
    noise_p: null
    type: CMB
    speed: 2000
    stop_at_error: true
    version: 1.1.0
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
  lnA_phi_0:
    prior:
      min: -1
      max: 1
    ref: 0.05
    proposal: 0.05
  lnA_phi_1:
    prior:
      min: -1
      max: 1
    ref: -0.02
    proposal: 0.02
  pp_0:
    derived: true
    latex: D^{\phi\phi}_{20}
  pp_1:
    derived: true
    latex: D^{\phi\phi}_{200}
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
    - - 11
      - - lnA_phi_0
        - lnA_phi_1
    callback_function: null
    callback_every: null
    seed: 1
    check_every: null
    oversample: null
    drag_limits: null
    fallback_covmat_scale: 4
    version: 3.6.2
output: survey
version: 3.6.2
