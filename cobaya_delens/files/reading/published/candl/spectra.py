"""The CMB spectra of a candl data set, with its aberration and the form of its calibrations."""

import re
from collections import Counter, defaultdict
from dataclasses import replace
from itertools import permutations
from pathlib import Path
from typing import Any

import numpy as np

from .....bands.bandpowers import Bandpowers
from .....bands.calibration import POLARISATION_CONVENTIONS
from .....bands.covariance import covariance_of_rows
from .....base.types import CMB_SPECTRA
from .....errors import InputError
from ...plain.windows import with_aberration
from ..common import USE_CMB_ONLY, USE_POTENTIAL_READER, multi_frequency, windowed_bandpowers
from .description import DataSet, not_applied

FOREGROUND = re.compile(r"Poisson|CIB|Dust|SZ|Foreground|FGSpectra|Synchrotron")
#: The name of a map that stands for a frequency, and not for a patch of sky: 150, f090, 95GHz.
FREQUENCY = re.compile(r"^[\d.]+$|f\d\d|ghz", re.IGNORECASE)

#: For each calibration parameter, the power of it that divides each spectrum's theory.
Powers = dict[str, Any]
#: Those powers, for the modules that have a single parameter.
SINGLE = {
    "CalibrationSingleScalar": dict.fromkeys(CMB_SPECTRA, 1),
    "CalibrationSingleScalarSquared": dict.fromkeys(CMB_SPECTRA, 2),
    "PolarisationCalibrationDivision": {"te": 1, "ee": 2},
    "PolarisationCalibration": {"te": -1, "ee": -2},
}


def bandpowers(path: Path, *, aberration: bool | float | None = None) -> Bandpowers:
    """The bands as published, D_ℓ in μK², with windows that hold the aberration."""
    data_set = DataSet(path)
    names = _cmb_spectra(data_set)
    for module, _ in data_set.data_model():
        if FOREGROUND.search(module):
            raise InputError(f"its bandpowers hold foregrounds ({module}). {USE_CMB_ONLY}")
    data_set.check_settings()
    coefficient = 0.0
    powers: Powers = defaultdict(Counter)
    for module, entry in data_set.data_model():
        if module not in ("AberrationCorrection", "CalibrationAuto", "CalibrationCross", *SINGLE):
            raise not_applied(module)
        try:
            if module == "AberrationCorrection":
                coefficient += float(entry["aberration_coefficient"])
            else:
                _add_calibration(powers, names, module, entry)
        except (KeyError, TypeError, ValueError, AttributeError) as error:
            raise InputError(f"a setting of its {module} is missing or wrong ({error}).") from None

    values = data_set.values()
    covariance = data_set.covariance()
    weights = data_set.weights()
    owners = np.repeat(list(data_set.counts), list(data_set.counts.values()))
    kept = np.flatnonzero(np.isin(owners, list(names)))
    notes = [*data_set.notes, f"Its {', '.join(names)} keep their full covariance."]
    if others := [label for label in data_set.counts if label not in names]:
        notes.append(f"{', '.join(others)} are left out.")
    parts = [(name, label[2:].strip(), weights[label]) for label, name in names.items()]
    covariance = covariance_of_rows(covariance, kept, data_set.simulations)
    convention = _convention(powers, set(names.values()), notes)
    data = windowed_bandpowers(parts, values[kept], covariance, notes)
    data = replace(data, polarisation_convention=convention, simulations=data_set.simulations)
    return with_aberration(data, aberration, coefficient)


def _cmb_spectra(data_set: DataSet) -> dict[str, str]:
    """Our name for each CMB spectrum, by its label such as "TT lxl"."""
    kinds = {label: label[:2].lower().replace("et", "te") for label in data_set.counts}
    names = {label: kind for label, kind in kinds.items() if kind in CMB_SPECTRA}
    if not names:
        raise InputError(f"holds {', '.join(kinds)}, and no CMB spectrum. {USE_POTENTIAL_READER}")
    # Separate patches of sky have no cross spectra, and frequencies have.
    pairs = [label[2:].strip() for label in names]
    maps = [pair[: len(pair) // 2] for pair in pairs]
    are_patches = all(
        pair == f"{m}x{m}" and not FREQUENCY.search(m) for pair, m in zip(pairs, maps, strict=True)
    )
    if len(set(names.values())) < len(names) and not are_patches:
        raise multi_frequency("candl data set", list(names))
    return names


def _add_calibration(powers: Powers, names: dict[str, str], module: str, entry: Any) -> None:
    if module in SINGLE:
        powers[entry["cal_param"]].update(SINGLE[module])
        return
    for label, parameters in entry["spec_param_dict"].items():
        power = -1.0 if entry.get("inverse_calibration") else 1.0
        if module == "CalibrationCross":  # the mean of two products: a power only if they agree
            power = 0.5 if sorted(parameters[:2]) == sorted(parameters[2:]) else np.nan
        for parameter in parameters:
            powers[parameter][names.get(label, label)] += power


def _convention(powers: Powers, spectra: set[str], notes: list[str]) -> str | None:
    """Our convention for calibrations, if these are in one."""
    if powers:
        notes.append(f"The calibrations {', '.join(map(str, powers))} are taken as 1.")
    for convention, ours in POLARISATION_CONVENTIONS.items():
        for overall, polarised in permutations(powers) if len(powers) == 2 else ():
            if all((powers[overall][n], powers[polarised][n]) == ours[n] for n in spectra):
                notes[-1] += (
                    f" In a fit, {overall} is calibration_param and {polarised} is "
                    f"polarisation_param, in the convention {convention}."
                )
                return convention
    return None
