# Mock distances from baryon acoustic oscillations, made with the run's own theory code. The data
# have no random scatter, so the true cosmology has χ² = 0.

# desi_dr2 has the errors of DESI's second release, and desi_2016 those of its forecast for five
# years. Or a list of rows with fractional errors of the distances over r_d, such as
#   [{z: 0.3, DV: 0.01}, {z: 0.7, DM: 0.01, DH: 0.017, correlation: -0.4}]
survey: desi_dr2
# The true cosmology, as for Forecast. Default: that of the run's first Forecast, or planck2018.
fiducial: null

type: BAO
# Evaluations per second, until Cobaya has measured it.
speed: 5000
# Stop at an unexpected error. A point that is known to be impossible is rejected in any case.
stop_at_error: True
