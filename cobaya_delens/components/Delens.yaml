# Provides delensed_Cl and lensing_kernel. Optional parameter: A_delens scales the potential
# that is removed (0 leaves the spectra lensed), and changing it does not rerun CAMB.

# The potential to remove: "current" (each point's own), "fiducial" (fixed, at the cosmology
# below), or a file (fixed): a table with pp, or an .npz from `cobaya-delens delens`. A table
# may come with options of read_spectra, as in {file: pp.txt, units: K2}, and so may the tail.
potential: current
# For a table whose convention is not recognised: phi, kappa or deflection, each also with the
# suffix _dl, or l4_t2.
potential_convention: null
# The cosmology of a fixed potential and tail, and of the tail above an emulator's range: planck2018,
# wmap9, wmap7, or a mapping of changes in CAMB's names, such as {r: 0.01} or {base: wmap9, ns: 0.96}.
# Precision follows the run's camb.
fiducial: planck2018
# A file of unlensed spectra to use above lmax with a fixed potential, in place of the fiducial's.
tail: null

# A file, or a list of files, of unbinned spectra to delens in place of the theory's.
# Their errors then change with the potential: read "Observed spectra" in docs/cobaya.md.
observed: null
# Options of read_spectra for those files, such as {spectrum: tt}.
observed_options: null

# null solves exactly; n sums the paper's series to that order (the paper has 2).
order: null
# full or flat
sky: full
# When the kernel changes from step to step, allow an error of 1e-4, times the amplification of
# noise. False allows 1e-6, and takes a few times longer.
smooth: True

# Keep fiducial spectra on disk.
cache: True
# Default: $COBAYA_DELENS_CACHE, or else the user's cache folder.
cache_dir: null
# The longest unused entries go when the cache exceeds this. Default: $COBAYA_DELENS_CACHE_GB, or 2.
cache_size_gb: null

# Evaluations per second, until Cobaya has measured it.
speed: 50
# A point that cannot be computed is rejected whatever this says; it is for unforeseen errors.
stop_at_error: True
