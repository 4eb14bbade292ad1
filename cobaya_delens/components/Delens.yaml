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
# With a fixed potential: a file of the unlensed spectra above lmax. Default: the fiducial cosmology's.
tail: null

# A file, or a list of files, of unbinned spectra to delens in place of the theory's.
# Their errors then change with the potential: read "Observed spectra" in docs/cobaya.md.
observed: null
# Options of read_spectra for those files, such as {spectrum: tt}.
observed_options: null

# null solves exactly. A number n sums the series (1 - dK + dK^2 - ...) to order n, as Pal,
# Padmanabhan & Pal (2013) do with n = 2.
order: null
# full or flat: the geometry of the sky in the kernels.
sky: full
# True allows a fractional error of 1e-4 when the kernel changes from step to step, times the factor by
# which delensing amplifies noise. False allows 1e-6, and takes a few times longer.
smooth: True

# Keep fiducial spectra on disk.
cache: True
# Default: $COBAYA_DELENS_CACHE, or else the user's cache folder.
cache_dir: null
# Above this size, the least recently used entries are removed.
# Default: $COBAYA_DELENS_CACHE_GB, or 2.
cache_size_gb: null

# Evaluations per second, until Cobaya has measured it.
speed: 50
# Stop at an unexpected error. A point that is known to be impossible is rejected in any case.
stop_at_error: True
