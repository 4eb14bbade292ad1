"""The lensing bandpowers of ACT DR6, alone or with Planck PR4's and SPT-3G's.

The files are those of the likelihoods act_dr6_lenslike and act_dr6_spt_lenslike
(arXiv:2304.05202, 2504.20038), and the variants have their names.
"""

import os
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ....bands.bandpowers import PotentialBandpowers, in_range
from ....bands.covariance import hartlap_factor
from ....bands.measured_potential import select_bins, with_bins
from ....base.checks import checked_choice
from ....base.types import Array
from ....errors import InputError, log
from ..columns.confirm import check_covariance_size
from ..raw.matrices import read_column, read_covariance
from ..raw.table import PathLike, reading
from ..raw.windows import WindowFiles, read_windows, stacked
from . import muse
from .common import only_one, windowed_potential

ACT, PLANCK, SPT = "ACT DR6", "Planck PR4", muse.EXPERIMENT
VALUES, WINDOWS = "clkk_bandpowers_act.txt", "binning_matrix_act.txt"
PLANCK_VALUES, PLANCK_WINDOWS = "clkk_bandpowers_planck.txt", "binning_matrix_planck.txt"
#: The ranges of ACT's bands that the publishers use.
BASELINE, EXTENDED = (40, 763), (40, 1300)
#: The simulations behind the covariances, for Hartlap's factor. A joint one takes the fewer.
SIMULATIONS, PLANCK_SIMULATIONS = 792, 400


@dataclass(frozen=True)
class Variant:
    """``covariance`` lists all the bands of the ``experiments`` in turn; None takes MUSE's own."""

    experiments: tuple[str, ...]
    covariance: str | None
    act_range: tuple[int, int] = BASELINE
    act_values: str = VALUES


# We do not correct a reconstruction for the CMB spectra, so each covariance is the one that is
# marginalised over them.
_COMBINATIONS = {
    "act": Variant((ACT,), "covmat_act_cmbmarg.txt"),
    "actplanck": Variant((ACT, PLANCK), "covmat_actplanck_cmbmarg.txt"),
    "actspt3g": Variant((ACT, SPT), "covmat_actspt3g.txt"),
    "actplanckspt3g": Variant((ACT, PLANCK, SPT), "covmat_actplanckspt3g_analytic_offdiagonal.txt"),
}
_OTHER_RECONSTRUCTIONS = {
    "act_polonly": "covmat_act_polonly_cmbmarg.txt",
    "act_cibdeproj": "covmat_act_cibdeproj_cmbmarg.txt",
    "act_cinpaint": "covmat_act_cmbmarg.txt",
}
VARIANTS = {
    **{
        f"{name}_{reach}": replace(variant, act_range=act_range)
        for name, variant in _COMBINATIONS.items()
        for reach, act_range in (("baseline", BASELINE), ("extended", EXTENDED))
    },
    **{
        name: Variant((ACT,), covariance, act_values=f"clkk_bandpowers_{name}.txt")
        for name, covariance in _OTHER_RECONSTRUCTIONS.items()
    },
    "spt3g": Variant((SPT,), None),
}
#: The variant that each file of values is, if it is given by itself.
_VARIANT_OF_FILE = {
    VARIANTS[name].act_values: name for name in ("act_baseline", *_OTHER_RECONSTRUCTIONS)
}


def recognises(path: Path) -> bool:
    return bool(_releases(path)) if os.path.isdir(path) else path.name in _VARIANT_OF_FILE


def holds_the_joint_release(folder: Path) -> bool:
    """Whether MUSE's file in this folder is one of several variants, which are read here."""
    return os.path.isfile(folder / VALUES) and os.path.isfile(folder / muse.FILE_NAME)


def _releases(folder: Path) -> list[Path]:
    """The folder, if it has the files. Else those in it that do: each is named for its version."""
    if os.path.isfile(folder / VALUES):
        return [folder]
    return [file.parent for file in sorted(folder.glob(f"v*/{VALUES}"))]


def potential(
    path: Path,
    *,
    covariance: PathLike | None = None,
    windows: WindowFiles | None = None,
    lmin: int | None = None,
    lmax: int | None = None,
    variant: str | None = None,
) -> PotentialBandpowers:
    """The bands of a ``variant``. With none named, ``lmin`` and ``lmax`` may widen ACT's range."""
    folder = only_one(_releases(path), "releases") if os.path.isdir(path) else path.parent
    name = _unnamed_variant(path, folder) if variant is None else _named_variant(path, variant)
    chosen = VARIANTS[name]
    first, last = chosen.act_range
    if variant is None:
        first = first if lmin is None else lmin
        last = last if lmax is None else lmax
    whole = _all_bands(folder, chosen, covariance, windows)
    if chosen.experiments == (ACT,):  # this says so if the range is empty
        kept = select_bins(whole, first, last)
    else:
        is_kept = (whole.experiments != ACT) | in_range(whole.centres, first, last)
        kept = with_bins(whole, np.flatnonzero(is_kept))
    source = Path(covariance or chosen.covariance or muse.FILE_NAME).name
    ranges = [
        f"{len(rows)} of {experiment}, L = {kept.lmin[rows[0]]}–{kept.lmax[rows[-1]]}"
        for experiment, rows in kept.parts()
    ]
    notes = (
        f"It is C_L^κκ of the variant {name}, with the covariance {source}.",
        f"These bands are used: {'; '.join(ranges)}.",
        f"The covariance has Hartlap's factor for {kept.simulations} simulations.",
    )
    return replace(kept, assumptions=notes)


def _unnamed_variant(path: Path, folder: Path) -> str:
    """A file is its own variant. ACT's own release is its baseline, as in ACT's likelihood."""
    if not os.path.isdir(path):
        return _VARIANT_OF_FILE[path.name]
    if holds_the_joint_release(folder):
        raise InputError(
            "holds several data sets: ACT's lensing, SPT-3G's MUSE lensing, and perhaps their "
            "combinations.",
            f"Set $variant to one of {', '.join(VARIANTS)}.",
        )
    if os.path.isfile(folder / PLANCK_VALUES):
        log.warning(
            "%s holds Planck's lensing too, and only ACT's is read. For both, set the variant to "
            "actplanck_baseline; act_baseline ends this warning.",
            folder.name,
        )
    return "act_baseline"


def _named_variant(path: Path, variant: str) -> str:
    # The publishers' code ignores case and spaces.
    name = checked_choice(str(variant).strip().lower(), "variant", VARIANTS)
    if path.name in _VARIANT_OF_FILE and path.name != VARIANTS[name].act_values:
        raise InputError(f"is not a file of {name}.", "Give its folder, or drop $variant.")
    return name


def _all_bands(
    folder: Path, variant: Variant, covariance: PathLike | None, windows: WindowFiles | None
) -> PotentialBandpowers:
    """Every band of the variant's experiments, with their joint covariance."""
    if windows is not None and ACT not in variant.experiments:
        raise InputError("SPT-3G's MUSE lensing describes itself.", "Drop $windows.")
    bands = [_bands_of(name, folder, variant, windows) for name in variant.experiments]
    values, weights = zip(*bands, strict=True)
    experiments = np.repeat(variant.experiments, [len(each) for each in values])
    if file := covariance or (variant.covariance and folder / variant.covariance):
        matrix = read_covariance(file, {len(experiments)})
        check_covariance_size(np.diagonal(matrix), np.concatenate(values), None, [])
    else:
        matrix = muse.arrays(folder)[2]
    simulations = PLANCK_SIMULATIONS if PLANCK in variant.experiments else SIMULATIONS
    matrix = matrix / hartlap_factor(simulations, len(matrix))
    all_values = np.concatenate(values)
    whole = windowed_potential("kk", stacked(weights), all_values, matrix, (), experiments)
    return replace(whole, simulations=simulations)


def _bands_of(
    experiment: str, folder: Path, variant: Variant, windows: WindowFiles | None
) -> tuple[Array, Array]:
    """One experiment's C_L^κκ, and its weights [band, L from 0]."""
    if experiment == SPT:
        with reading(folder / muse.FILE_NAME, "bandpowers") as file:
            return muse.arrays(file)[:2]
    if experiment == PLANCK:
        file, windows = folder / PLANCK_VALUES, folder / PLANCK_WINDOWS
    else:
        file, windows = folder / variant.act_values, windows or folder / WINDOWS
    weights = read_windows(windows, rows_may_be_bands=True)[0]
    return read_column(file, "bandpowers", len(weights)), weights
