"""ACT DR6's lensing bandpowers, as its likelihood act_dr6_lenslike holds them."""

import os
from dataclasses import replace
from pathlib import Path

from ....bands.bandpowers import PotentialBandpowers
from ....bands.covariance import hartlap_factor
from ....bands.measured_potential import select_bins
from ..columns.layout import recognise_layout
from ..columns.multipoles import Placement
from ..plain.potential import ASK_BINS, table_potential
from ..raw.matrices import read_covariance
from ..raw.table import PathLike, reading
from ..raw.text import read_text_table
from ..raw.windows import WindowFiles, read_windows

VALUES, WINDOWS = "clkk_bandpowers_act.txt", "binning_matrix_act.txt"
#: We do not correct the reconstruction for the CMB spectra, so we take the covariance that is
#: marginalised over them.
COVARIANCE = "covmat_act_cmbmarg.txt"
BASELINE = 40, 763
SIMULATIONS = 792


def recognises(path: Path) -> bool:
    return _values_file(path) is not None


def _values_file(path: Path) -> Path | None:
    if not os.path.isdir(path):
        return path if path.name == VALUES else None
    # The files come in a folder named for their version.
    found = [path / VALUES, *sorted(path.glob(f"v*/{VALUES}"), reverse=True)]
    return next((file for file in found if os.path.isfile(file)), None)


def potential(
    path: Path,
    *,
    covariance: PathLike | None = None,
    windows: WindowFiles | None = None,
    lmin: int | None = None,
    lmax: int | None = None,
) -> PotentialBandpowers:
    """ACT's baseline bands, unless ``lmin`` or ``lmax`` widens or narrows that range."""
    file = _values_file(path) or path
    with reading(file, "bandpowers"):
        table = read_text_table(file)
    weights = read_windows(windows or file.parent / WINDOWS, rows_may_be_bands=True)[0]
    matrix = read_covariance(covariance or file.parent / COVARIANCE, {len(table.values)})
    layout = recognise_layout(table, "kk", "pp", Placement(ASK_BINS, weights=weights))
    whole = table_potential(layout, matrix / hartlap_factor(SIMULATIONS, len(matrix)), "kappa")
    whole = replace(whole, simulations=SIMULATIONS)
    chosen = select_bins(
        whole, BASELINE[0] if lmin is None else lmin, BASELINE[1] if lmax is None else lmax
    )
    notes = (
        f"It is ACT DR6's C_L^κκ, with the covariance {Path(covariance or COVARIANCE).name}.",
        f"{len(chosen.values)} of its {len(whole.values)} bands are used, L = {chosen.lmin[0]}–"
        f"{chosen.lmax[-1]}; ACT's baseline is {BASELINE[0]}–{BASELINE[1]}.",
        f"The covariance has Hartlap's factor for {SIMULATIONS} simulations.",
    )
    return replace(chosen, assumptions=notes)
