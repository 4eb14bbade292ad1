# SPT-3G 2018's TT, TE and EE, delensed at start-up, against Planck's unlensed best fit.
#   git clone --depth 1 https://github.com/Lbalkenhol/candl_data
# Set data to candl_data/candl_data/SPT3G_2018_TTTEEE_v0/SPT3G_2018_TTTEEE_lite.yaml.
#   cobaya-run yamls/spt3g_2018.yaml

theory:
  camb:
    extra_args: {lens_potential_accuracy: 4}
  cobaya_delens.Delens:
    # One potential for the data and the theory makes χ² that of the lensed analysis.
    potential: fiducial

likelihood:
  cobaya_delens.Intrinsic:
    # Its aberration is applied; data_options: {aberration: false} leaves that out.
    data: spt3g_2018_lite
    calibration_param: Tcal
    polarisation_param: Ecal

params:
  ombh2: 0.022383
  omch2: 0.12011
  H0: 67.32
  tau: 0.0543
  ns: 0.96605
  As: 2.1005e-9
  mnu: 0.06
  # To sample them, the data set's prior is centred on 1, with the covariance in lite_cal_cov.txt.
  Tcal: 1
  Ecal: 1

sampler:
  evaluate:

# Cobaya 3.5 would write beside the data's folders, and take them for its own files.
output: chains/spt3g_2018
force: True
