"""How far past the last wanted multipole each calculation must reach, and why.

Lensing carries power down from higher ℓ, so every spectrum is least accurate just below its end.
"""

from collections.abc import Collection

#: Asked of a theory code. CAMB lenses its own top multipoles with a template above them, and away
#: from Planck's cosmology that leaves an error of 4e-3 there.
THEORY_CODE_MARGIN = 150
#: A likelihood of bands uses the theory this far above its last window. A theory code need not
#: reach that far itself: the fiducial model may fill this margin.
BAND_MARGIN = 200
#: Spectra that we lens ourselves are wrong this close to the end of the unlensed ones.
LENSING_EDGE = 250
#: A solve goes this far past its result, so that the step where the tail begins does not reach it.
SOLVE_MARGIN = 300
#: The same above an emulator's range, where its difference from the fitted model must also fade.
EMULATOR_SOLVE_MARGIN = 450
#: The command `delens` runs CAMB this far past the data, so that the tail is computed there and is
#: not a template.
TAIL_MARGIN = 500
#: From this lmax on, CAMB's lensed BB hardly depends on it. With 450, BB is 5% low at every ℓ.
BB_CONVERGED_LMAX = 2000


def theory_code_lmax(names: Collection[str], lmax: int) -> int:
    """How far a Boltzmann code must go for the named spectra to be right up to ``lmax``."""
    # Lensed BB at any ℓ draws on EE and pp at high ℓ. This much keeps it within 0.4%.
    for_bb = min(max(lmax, 1000) + 500, BB_CONVERGED_LMAX) if "bb" in names else 0
    return max(lmax + THEORY_CODE_MARGIN, for_bb)


def lensing_range(lmax: int) -> int:
    """The ℓ to which ``pp`` and the unlensed spectra should reach for results up to ``lmax``.

    It is never below 3000, since lensed BB at any ℓ draws on EE and ``pp`` that far.

    :param lmax: The last ℓ of the lensed or delensed spectra that are wanted.
    """
    return max(camb_lensing_range(lmax), 3000)


def camb_lensing_range(lmax: int, boost: float = 1.0) -> int:
    """The range that CAMB 2 lenses with. Undoing its lensing to 1e-4 needs the same range.

    ``boost`` is its AccuracyBoost × LensingBoost.
    """
    return lmax + 50 + max(750, int((0.45 * lmax + 400) * boost))


def b_mode_ranges(lmax: int) -> dict[str, int]:
    """If pp or unlensed EE ends below these, lensed BB at ``lmax`` is low by a percent or more."""
    of_potential = max(lmax + min(max(lmax // 2, 1000), 2000), 1600)
    return {"pp": of_potential, "ee": min(of_potential, 3000)}


def covariance_range(lmax: int) -> int:
    """`lensing_range` for a covariance, which depends far less on high ℓ than a spectrum does."""
    return max(lmax + 1000, 3000)
