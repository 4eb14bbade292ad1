# Provides Cl: lensed tt, te and ee, and pp, up to ℓ=2508, for flat ΛCDM with massless neutrinos and a
# linear lensing potential. It has no options.
# Install the networks with: pip install "cobaya_delens[emulator]"
#
# Parameters, in CAMB's names or in CLASS's. A point outside the training range is rejected.
#   ombh2 or omega_b      0.005 to 0.04
#   omch2 or omega_cdm    0.001 to 0.99
#   H0 or h               20 to 100, for H0
#   tau or tau_reio       0.01 to 0.8
#   ns or n_s             0.7 to 1.3
#   As, A_s or logA       1.61 to 5, for logA = ln(10^10 As)
# If another theory derives one of them, name it in this block, as in "requires: [H0]".

# Evaluations per second, until Cobaya has measured it.
speed: 300
# Stop at an unexpected error. A point that is known to be impossible is rejected in any case.
stop_at_error: True
