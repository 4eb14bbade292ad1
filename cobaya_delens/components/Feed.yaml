# Wraps one likelihood, so that the CMB spectra it gets as Cl are ours. The wrapped likelihood's
# own options go beside these, and it keeps its parameters, priors and installation. If every
# likelihood is to get partially lensed spectra, PartialLensing's "provides: [Cl]" is simpler.

# The wrapped likelihood's name, such as planck_2018_highl_plik.TTTEEE_lite_native, or the class or
# function that you would give as `external`.
# A whole block, with `external` or `class`, may stand here too.
likelihood: null
# delensed_Cl (needs cobaya_delens.Delens) or partially_lensed_Cl (cobaya_delens.PartialLensing).
spectra: null
# Spectra that it reads from Cl without asking for them, such as [ee, te].
extra_spectra: null
# Options for it whose names clash with Feed's own, such as {spectra: [tt]}.
options: null
# The folder to import it from, if it is not installed.
likelihood_path: null
