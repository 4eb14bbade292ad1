# ACT DR6's TT, TE and EE, delensed at start-up, against Planck's unlensed best fit.
#   git clone --depth 1 https://github.com/Lbalkenhol/candl_data
# Set data to candl_data/candl_data/ACT_DR6_CMB_only_v0/ACT_DR6_CMB_only.yaml, or to ACT's SACC file.
#   cobaya-run yamls/act_dr6.yaml

theory:
  camb:
    # The bands reach ℓ=6325, where lensing by small scales matters.
    extra_args: {lens_potential_accuracy: 8}
  cobaya_delens.Delens:
    # One potential for the data and the theory makes χ² that of the lensed analysis.
    potential: fiducial

likelihood:
  cobaya_delens.Intrinsic:
    data: act_dr6_lite/candl/ACT_DR6_CMB_only.yaml
    calibration_param: A_act
    polarisation_param: P_act

params:
  ombh2: 0.022383
  omch2: 0.12011
  H0: 67.32
  tau: 0.0543
  ns: 0.96605
  As: 2.1005e-9
  mnu: 0.06
  # To sample them, the data set's prior is A_act = 1 ± 0.003, and P_act is free.
  A_act: 1
  P_act: 1

sampler:
  evaluate:

# Cobaya 3.5 would write beside the data's folders, and take them for its own files.
output: chains/act_dr6
force: True
