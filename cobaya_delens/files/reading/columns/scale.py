"""Recognising a table's ℓ factor, its units and its convention for the lensing potential.

An option always decides. Without one the header does, unless the numbers contradict it. Without
that the numbers do, if they resemble the CMB on exactly one scale.
"""

import re
from dataclasses import dataclass

import numpy as np

from ....base.types import LMIN, Array
from ....base.units import POTENTIAL_CONVENTIONS as CONVENTIONS
from ....base.units import TO_MUK2, dl_factor, potential_factor, remove_factor
from ....errors import InputError
from .header import mentioned_factor
from .layout import Layout
from .typical import amplitude, is_near, is_tensor_tt, typical
from .units import stated_units

UNIT_LABELS = {"muK2": "μK²", "mK2": "mK²", "K2": "K²", "1": "units of T², with T = 2.7255 K"}
FACTOR_LABELS = {"dl": "ℓ(ℓ+1)C_ℓ/2π", "cl": "C_ℓ", "dl_over_ell": "(ℓ+1)C_ℓ/2π"}

#: Below √(2π), so that a missing 2π never passes for a different amplitude.
AMPLITUDE_TOLERANCE = 2.5
#: K² and dimensionless spectra differ only by 7.4, so they must fit more closely.
KELVIN_TOLERANCE = 1.7
#: C_L^κκ is only π/2 times CAMB's PP, so outside CAMB's own layouts PP must fit closer still.
KAPPA_TOLERANCE = 1.25
#: Within CAMB's layouts, PP is refused only if its amplitude is far from any usual one.
CAMB_POTENTIAL_TOLERANCE = 30.0

CAMB_FILE_NAME = re.compile(r"(scal|scalCov|vec|tens|tot|lensed|lenspotential)Cls\b")

ASK_FACTOR = "Set $ell_factor: true for ℓ(ℓ+1)C_ℓ/2π, false for C_ℓ."
ASK_UNITS = "Set $units to muK2, mK2, K2 or 1 (dimensionless)."
ASK_CONVENTION = f"Set $potential_convention to one of {', '.join(CONVENTIONS)}."


@dataclass(frozen=True)
class Scale:
    """A tabulated value is ``ell_weight(ℓ) * C_ℓ / to_muk2``, with C_ℓ in μK²."""

    factor: str
    units: str

    @property
    def to_muk2(self) -> float:
        return TO_MUK2[self.units]

    def ell_weight(self, ell: Array) -> Array:
        if self.factor == "cl":
            return np.ones(len(ell))
        return dl_factor(ell) if self.factor == "dl" else remove_factor(dl_factor(ell), ell)

    def to_dl(self, ell: Array) -> Array:
        """What turns a tabulated value into D_ℓ in μK²."""
        return self.to_muk2 * remove_factor(dl_factor(ell), self.ell_weight(ell))

    def __str__(self) -> str:
        return f"{FACTOR_LABELS[self.factor]} in {UNIT_LABELS[self.units]}"


def checked_unit_option(units: str | None) -> str | None:
    """The option ``units`` as text, since YAML reads 1 as a number."""
    if units is not None and str(units) not in TO_MUK2:
        raise InputError(f"{units!r} is not a unit.", ASK_UNITS)
    return None if units is None else str(units)


def cmb_scale(layout: Layout, ell_factor: bool | None, units: str | None) -> Scale:
    """The scale that the table's CMB spectra share."""
    if ell_factor not in (None, True, False):
        raise InputError(f"{ell_factor!r} is neither true nor false.", ASK_FACTOR)
    given_factor = None if ell_factor is None else "dl" if ell_factor else "cl"
    given_units = checked_unit_option(units)
    names = [name for name in ("tt", "ee", "te", "bb") if name in layout.series]
    guide = next((name for name in names if layout.series[name].values.any()), names[0])
    ell, values = layout.ell, layout.series[guide].values
    fitting = [
        scale
        for scale in (Scale(factor, unit) for factor in ("dl", "cl") for unit in TO_MUK2)
        if _resembles_cmb(guide, ell, values, scale)
    ]

    stated = {layout.series[name].column.factor for name in names} - {None}
    if len(stated) > 1:
        raise InputError("mixes D_ℓ and C_ℓ columns.", "Skip one kind with $columns.")
    header_factor = stated.pop() if stated else None
    header_units = stated_units(layout.table)
    if header_units == "1" and "pp" in layout.series and np.abs(values).max() > 1e-3:
        header_units = None  # The word "dimensionless" is about the potential.

    factor, factor_source = _decide(given_factor, header_factor, {s.factor for s in fitting})
    if factor is None and not fitting and header_factor is None:
        factor, factor_source = mentioned_factor(layout.table), "the header"
        if factor is None and CAMB_FILE_NAME.search(layout.table.file_name):
            factor, factor_source = "dl", "the file's name, which is one of CAMB's"
    if factor is None:
        said = f"the header says {FACTOR_LABELS[header_factor]}, but " if header_factor else ""
        looks = f"look like {fitting[0]}" if len(fitting) == 1 else "may be D_ℓ or C_ℓ"
        raise InputError(f"{said}the {guide} values {looks}.", ASK_FACTOR)

    fitting_units = {scale.units for scale in fitting if scale.factor == factor}
    unit, unit_source = _decide(given_units, header_units, fitting_units)
    if unit is None and header_units is None and _only_muk2_is_possible(guide, ell, values, factor):
        unit, unit_source = "muK2", "the values"
    if unit is None:
        said = f"the header says {header_units}, but " if header_units else ""
        looks = f"look like {fitting[0]}" if len(fitting) == 1 else "do not show their units"
        raise InputError(f"{said}the {guide} values {looks}.", ASK_UNITS)

    scale = Scale(factor, unit)
    sources = f"ℓ factor from {factor_source}, units from {unit_source}"
    layout.notes.append(f"The CMB spectra are {scale} ({sources}).")
    if header_factor not in (None, factor) or header_units not in (None, unit):
        layout.notes.append("Check the options: they override what the header says.")
    if fitting and scale not in fitting:
        layout.notes.append(f"Check the options: the values look more like {fitting[0]}.")
    return scale


def _decide(given: str | None, stated: str | None, fitting: set[str]) -> tuple[str | None, str]:
    if given is not None:
        return given, "the option"
    if stated is not None:
        return (stated if not fitting or stated in fitting else None), "the header"
    return (next(iter(fitting)) if len(fitting) == 1 else None), "the values"


def _resembles_cmb(name: str, ell: Array, values: Array, scale: Scale) -> bool:
    dl = values * scale.to_dl(ell)
    tolerance = KELVIN_TOLERANCE if scale.units in ("K2", "1") else AMPLITUDE_TOLERANCE
    return is_near(amplitude(name, ell, dl), tolerance) or (
        # Tensors have no typical amplitude. This range is r from about 1e-5 to 10.
        name == "tt" and scale.units == "muK2" and is_tensor_tt(ell, dl) and 5e-3 < dl.max() < 5e3
    )


def _only_muk2_is_possible(name: str, ell: Array, values: Array, factor: str) -> bool:
    """Whether the values are far too large for mK², the nearest other unit."""
    rows = (ell >= LMIN) & (values != 0)
    if not rows.any():
        return False
    dl = values[rows] * Scale(factor, "muK2").to_dl(ell[rows])
    return 1e-2 < float(np.median(np.abs(dl) / typical(name, ell[rows]))) < 1e5


def potential_scale(
    layout: Layout, convention: str | None, cmb: Scale | None = None, units: str | None = None
) -> tuple[str, Array]:
    """The convention and, for each row, the tabulated value over the raw C_L^φφ."""
    # CAMB scales L⁴ C_L^φφ by whatever temperature unit the other columns have.
    to_muk2 = cmb.to_muk2 if cmb else TO_MUK2[checked_unit_option(units) or "muK2"]

    def factor(name: str) -> Array:
        return potential_factor(layout.ell, name) / (to_muk2 if name == "l4_t2" else 1)

    source = "the option"
    if convention is None:
        values = layout.series["pp"].values * potential_factor(layout.ell, "deflection_dl")
        sizes = {
            name: amplitude("pp", layout.ell, remove_factor(values, factor(name)))
            for name in CONVENTIONS
        }
        convention, source = _recognise_convention(layout, cmb, sizes)
    elif convention not in CONVENTIONS:
        raise InputError(f"{convention!r} is not a convention.", ASK_CONVENTION)
    layout.notes.append(f"The lensing potential's convention is {convention} (from {source}).")
    return convention, factor(convention)


def _recognise_convention(
    layout: Layout, cmb: Scale | None, sizes: dict[str, float | None]
) -> tuple[str, str]:
    field = layout.series["pp"].column.field or "phi"
    if any("[l(l+1)/2pi]" in line for line in layout.table.header) and (
        {"phiphi", "dd"} & set(layout.order)
    ):
        return f"{field}_dl", "CLASS's header"
    tolerances = dict.fromkeys((field, f"{field}_dl"), AMPLITUDE_TOLERANCE)
    if layout.order[1:6] == ("tt", "ee", "te", "pp", "tp"):
        tolerances["l4_t2"] = CAMB_POTENTIAL_TOLERANCE
    elif {"tp", "pt", "txp", "ahat"} & set(layout.order) and field != "kappa":
        tolerances["deflection_dl"] = CAMB_POTENTIAL_TOLERANCE
    elif field == "phi":
        if cmb is None or cmb.units == "muK2":
            tolerances["l4_t2"] = AMPLITUDE_TOLERANCE
        if cmb is not None and cmb.factor == "dl":
            tolerances["deflection_dl"] = KAPPA_TOLERANCE
    fitting = [name for name, limit in tolerances.items() if is_near(sizes[name], limit)]
    if len(fitting) == 1:
        return fitting[0], "the columns and the values"
    if not layout.series["pp"].values.any():
        return field, "a column of zeros"
    raise InputError("the convention of its lensing potential is not certain.", ASK_CONVENTION)
