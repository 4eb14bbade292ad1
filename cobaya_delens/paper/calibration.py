"""The paper's section 4: delensing CAMB's lensed spectra, to be compared with its unlensed ones."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..base.channels import to_systems
from ..base.spectra import Sky
from ..base.types import LMIN, Array, Spectra
from ..base.units import to_dl
from ..lensing.kernel import LensingKernel
from ..lensing.transform import delens, lens
from ..models.cosmology import camb_sky

LMAX = 2000
#: The paper compares the two skies, and the terms of its series, up to here.
PLOTTED_LMAX = 1600
_CAMB_LMAX = 4000
#: The same potential lenses and delenses, so it need not be precise.
_ACCURACY = {"lens_potential_accuracy": 1}

PAPER = "paper's settings: order 2, no tail"
OURS = "our defaults: exact, with tail"
#: The paper's own errors, for ℓ = 1500–1600.
_PRINTED_ERRORS = {"tt": 8e-3, "ee": 9.2e-3, "te": 3.3e-3}
_RANGES = ((1500, 1600), (LMIN, 1000), (LMIN, LMAX))
_COLUMNS = ("tt", "ee", "te", "bb")
#: CAMB simplifies the spin factors, which shows in BB below this.
_BB_LMIN = 30


@dataclass(frozen=True, eq=False)
class Calibration:
    """Raw C_ℓ in μK² for ℓ = 0 … `LMAX`.

    ``delensed`` is keyed by method, and ``series[sky][n]`` is the paper's series to order n.
    """

    name: str
    camb: Sky
    delensed: dict[str, Spectra]
    flat_delensed: Spectra
    flat_lensed: Spectra
    series: dict[str, list[Spectra]]

    def scale(self, name: str) -> Array:
        """What differences are divided by: unlensed TT or EE, √(TT·EE), or lensed BB."""
        source = self.camb.lensed if name == "bb" else self.camb.unlensed
        size = np.sqrt(source[name[0] * 2][: LMAX + 1] * source[name[1] * 2][: LMAX + 1])
        return np.where(size > 0, size, np.inf)

    def relative(self, spectra: Spectra, reference: Spectra, name: str) -> Array:
        """The scaled difference of one spectrum, for ℓ = 0 … `LMAX`."""
        return (spectra[name][: LMAX + 1] - reference[name][: LMAX + 1]) / self.scale(name)

    def largest(
        self, spectra: Spectra, reference: Spectra, name: str, lmin: int, lmax: int
    ) -> float:
        """The largest scaled difference over lmin ≤ ℓ ≤ lmax."""
        first = max(lmin, _BB_LMIN) if name == "bb" else lmin
        return float(np.abs(self.relative(spectra, reference, name)[first : lmax + 1]).max())

    def term(self, sky: str, order: int, name: str) -> Array:
        """(−δK)^order C̃ for tt, te, plus or minus."""
        higher = to_systems(self.series[sky][order])[name]
        lower = to_systems(self.series[sky][order - 1])[name]
        return higher - lower


def calibrate(name: str, parameters: Mapping[str, Any], other: str) -> Calibration:
    """Run one cosmology; ``other`` names the parameter set from which a wrong tail is taken."""
    camb = camb_sky(parameters, _CAMB_LMAX, {**_ACCURACY, "Accuracy.AccurateBB": True})
    wrong_tail = camb_sky(other, _CAMB_LMAX, _ACCURACY).unlensed
    lensed = camb.lensed
    unlensed = camb.unlensed
    pp = camb.unlensed["pp"]
    series = {}
    exact = {}
    for sky in ("flat", "full"):
        kernel = LensingKernel(pp, LMAX, sky=sky)
        series[sky] = [kernel.delens(lensed, tail=None, order=order) for order in range(4)]
        exact[sky] = kernel.delens(lensed, tail=unlensed)
    delensed = {
        PAPER: series["full"][2],
        OURS: exact["full"],
        "smooth=True, with tail": delens(lensed, pp, tail=unlensed, lmax=LMAX, smooth=True),
        f"exact, tail of {other}": kernel.delens(lensed, tail=wrong_tail),
    }
    flat_lensed = lens(unlensed, pp, lmax=LMAX, sky="flat")
    return Calibration(name, camb, delensed, exact["flat"], flat_lensed, series)


def report(run: Calibration) -> str:
    """The table of errors, and the paper's other two claims beside what is measured."""

    def row(label: str, values: list[float]) -> str:
        return f"  {label:<42}" + "".join(f"{value:>10.1e}" for value in values)

    def heading(title: str, names: tuple[str, ...]) -> str:
        return f"\n{title:<44}" + "".join(f"{name.upper():>10}" for name in names)

    lines = [
        f"== {run.name}: largest |delensed - unlensed| / unlensed, with lmax = {LMAX} ==",
        f"TE is scaled by sqrt(TT EE), and BB (l >= {_BB_LMIN}) by lensed BB.",
    ]
    for lmin, lmax in _RANGES:
        lines.append(heading(f"l = {lmin}-{lmax}", _COLUMNS))
        if (lmin, lmax) == _RANGES[0]:
            lines.append(row("paper, as printed", list(_PRINTED_ERRORS.values())))
        for label, found in run.delensed.items():
            errors = [run.largest(found, run.camb.unlensed, name, lmin, lmax) for name in _COLUMNS]
            lines.append(row(label, errors))

    lines.append(heading(f"Flat against full sky, l <= {PLOTTED_LMAX}", _COLUMNS))
    lines.append(row("paper: below", [1e-3] * 3))
    pairs = {
        "lensed": (run.flat_lensed, run.camb.lensed),
        "delensed": (run.flat_delensed, run.delensed[OURS]),
    }
    for label, pair in pairs.items():
        lines.append(
            row(label, [run.largest(*pair, name, LMIN, PLOTTED_LMAX) for name in _COLUMNS])
        )

    names = ("tt", "te", "plus", "minus")
    lines.append(heading("Third order / first plus second, rms of D_l", names))
    claims = {(LMIN, 500): 1e-4, (500, 1200): 1e-3, (1200, PLOTTED_LMAX): 1e-3}
    for (lmin, lmax), claim in claims.items():
        used = slice(lmin, lmax + 1)
        ratios = []
        for name in names:
            first, second, third = (to_dl(run.term("full", n, name))[used] for n in (1, 2, 3))
            ratios.append(float(np.linalg.norm(third) / np.linalg.norm(first + second)))
        lines.append(row(f"l = {lmin}-{lmax} (paper: at most {claim:.0e})", ratios))
    return "\n".join(lines) + "\n"
