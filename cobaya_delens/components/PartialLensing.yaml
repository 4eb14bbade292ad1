# Provides partially_lensed_Cl: the unlensed spectra, lensed by a potential of your choice, or by
# what delensing the maps leaves of it. The sky's potential is
#   pp_sky(L) = A_phi * exp(spline through lnA_phi_0, lnA_phi_1, ...) * base(L)
# and the spectra are smoothed by C = A_lens * pp_sky (0 is unlensed, 1 is lensed). All these
# parameters are optional, and none reruns the theory code.
#
# Add "provides: [Cl]" to give these spectra to every likelihood as its Cl, with pp_sky as its pp.
# A_phi is then CAMB's Alens, and A_lens does not change pp. cobaya_delens.Feed does the same for
# one likelihood alone.

# The base: "current" (each point's own), "fiducial" (fixed, at the cosmology below), or a file,
# which may come with options of read_spectra, as in {file: pp.txt, columns: "ell,pp"}. Or "matter":
# each point's own, from the matter power, which makes camb several times faster at high ℓ.
potential: current
# For a file whose convention is not recognised: phi, kappa or deflection, each also with the
# suffix _dl, or l4_t2.
potential_convention: null
# The spline's multipoles, such as [10, 60, 200, 800], each with its parameter lnA_phi_0, ...
# The chain gets [L(L+1)]^2 pp_sky / 2 pi at each as the derived parameters pp_0, ...
nodes: null
# With potential: matter, the power that lenses is
#   [P_linear + A_mod (P_nonlinear - P_linear)] * exp(spline in k + spline in z)
# These are the splines' nodes, in 1/Mpc and in redshift, with the parameters lnA_k_0, ... and
# lnA_z_0, ... Those and A_mod do not rerun the theory code.
k_nodes: null
z_nodes: null
# The cosmology of a fixed potential, of a survey's reconstruction, and of the tail above an
# emulator's range: planck2018, wmap9, wmap7, or a mapping of changes in CAMB's names.
fiducial: planck2018

# Give at most one of survey, efficiency and noise. Beyond their range, nothing is delensed.

# A survey that reconstructs the potential from its own maps, and filters and delenses them, such
# as {noise_t: 1, beam: 1.4}. Its reconstruction noise is that of the fiducial cosmology. A name
# alone, such as so_lat, stands for those channels. Entries:
#   noise_t, noise_p: white noise in μK arcmin. Default for polarisation: √2 times noise_t.
#   beam: the full width at half maximum, in arcmin.
#   curves: in place of those, a table of ℓ and the raw N_ℓ of TT, EE and perhaps BB, in μK² unless
#     its header says otherwise. Or a mapping of tt, ee and bb, each to a list from ℓ=0, to a file,
#     or to a file's column, as in {tt: {file: T.txt, column: Deproj-1}, ee: E.txt}.
#     Write inf for modes that are not observed.
#   channels: in place of those, frequency channels that are combined by an ILC: so_lat, so_lat_goal,
#     so_sat, so_sat_optimistic, litebird, spt3g, cmb_s4_wide, or a mapping as for survey_noise.
#   foregrounds: True; False for none, or changes such as {bb: {dust: {A: 5}}}. Only with channels.
#   deproject: the foregrounds whose SEDs the ILC removes entirely, such as [dust, synchrotron].
#   tracers: outside tracers of the potential, such as [lsst_gold, planck_cib].
#   rho: in place of those, their correlation with the potential, not squared: a file of L and ρ, a
#     list from L=0, or {L: [...], rho: [...]}.
#   lmin: 30, lmax: 3000: the modes of the reconstruction; one number, or one for each field, as
#     in {t: 3000, e: 5000, b: 5000}.
#   estimator: gmv; or tt, te, ee, eb, tb, polarisation or diagonal; or none, for outside
#     tracers alone.
#   iterate: True repeats reconstruction and delensing until they converge.
#   delens: True; False leaves the maps lensed, and keeps the reconstruction for a Forecast of pp.
#   te_filter: own filters T and E each in its own way for TE; polarisation gives both E's filter.
#   fixed_filters: False recomputes the maps' filters for each cosmology, as FisherLens does. True
#     keeps the fiducial cosmology's, as an analysis of real maps does, and is faster.
#   remap_noise: True; False leaves out that delensing remaps the maps' noise, as class_delens does.
survey: null
# The fraction of C that is removed: one number, a list from L=0, or a file of L and fraction.
efficiency: null
# Reconstruction noise N, which leaves the Wiener residual C N / (C + N): a file, or a list from L=0.
noise: null
# The file's column, counting L as 1. Planck's and the Simons Observatory's files are recognised.
noise_column: null
# phi, kappa or deflection, each also with the suffix _dl. A list always needs it.
noise_convention: null

# full or flat: the geometry of the sky in the kernels.
sky: full
# True allows a fractional error of 1e-4 in TT, TE and EE. False allows 1e-6, and takes up to twice as long.
smooth: True

# Keep fiducial spectra, the matter power, reconstruction noise and covariances on disk.
cache: True
# Default: $COBAYA_DELENS_CACHE, or else the user's cache folder.
cache_dir: null
# Above this size, the least recently used entries are removed.
# Default: $COBAYA_DELENS_CACHE_GB, or 2.
cache_size_gb: null

# Evaluations per second, until Cobaya has measured it.
speed: 150
# Stop at an unexpected error. A point that is known to be impossible is rejected in any case.
stop_at_error: True
