"""The CMB spectra of a candl data set, with its aberration and the form of its calibrations."""

import re
from collections import Counter, defaultdict
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from .....bands.bandpowers import Bandpowers
from .....bands.calibration import POLARISATION_CONVENTIONS
from .....bands.covariance import covariance_of_rows
from .....base.types import CMB_SPECTRA
from .....errors import InputError
from ...plain.aberration import with_aberration
from ..common import USE_CMB_ONLY, USE_POTENTIAL_READER, multi_frequency, windowed_bandpowers
from .description import DataSet, not_applied

FOREGROUND = re.compile(r"Poisson|CIB|Dust|SZ|Foreground|FGSpectra|Synchrotron")
#: The name of a map that stands for a frequency, and not for a patch of sky: 150, f090, 95GHz.
FREQUENCY = re.compile(r"^[\d.]+$|f\d\d|ghz", re.IGNORECASE)


def bandpowers(path: Path, *, aberration: bool | float | None = None) -> Bandpowers:
    """The bands as published, D_ℓ in μK², with windows that hold the aberration."""
    data_set = DataSet(path)
    names = _cmb_spectra(data_set)
    for module, _ in data_set.data_model():
        if FOREGROUND.search(module):
            raise InputError(f"its bandpowers hold foregrounds ({module}). {USE_CMB_ONLY}")
    data_set.check_settings()
    coefficient, powers = 0.0, _Powers(names)
    for module, entry in data_set.data_model():
        try:
            if module == "AberrationCorrection":
                coefficient += float(entry["aberration_coefficient"])
            elif not powers.add(module, entry):
                raise not_applied(module)
        except InputError:
            raise
        except (KeyError, TypeError, ValueError, AttributeError) as error:
            raise InputError(f"a setting of its {module} is missing or wrong ({error}).") from None

    values, covariance, weights = data_set.values(), data_set.covariance(), data_set.weights()
    owners = np.repeat(list(data_set.counts), list(data_set.counts.values()))
    kept = np.flatnonzero(np.isin(owners, list(names)))
    notes = [*data_set.notes, f"Its {', '.join(names)} keep their full covariance."]
    if others := [label for label in data_set.counts if label not in names]:
        notes.append(f"{', '.join(others)} are left out.")
    parts = [(name, label[2:].strip(), weights[label]) for label, name in names.items()]
    covariance = covariance_of_rows(covariance, kept, data_set.simulations)
    data = windowed_bandpowers(parts, values[kept], covariance, [*notes, *powers.notes()])
    data = replace(
        data, polarisation_convention=powers.convention(), simulations=data_set.simulations
    )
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


class _Powers:
    """For each calibration parameter, the power of it that divides each spectrum's theory."""

    def __init__(self, names: dict[str, str]) -> None:
        self._names = names
        self._powers: dict[str, Counter[str]] = defaultdict(Counter)
        self._is_product = True

    def add(self, module: str, entry: dict[str, Any]) -> bool:
        """Record a module of the data model, and return whether it is a calibration."""
        polarised = {"te": 1, "ee": 2}
        single = {
            "CalibrationSingleScalar": dict.fromkeys(CMB_SPECTRA, 1),
            "CalibrationSingleScalarSquared": dict.fromkeys(CMB_SPECTRA, 2),
            "PolarisationCalibrationDivision": polarised,
            "PolarisationCalibration": {name: -power for name, power in polarised.items()},
        }
        if module in single:
            self._powers[entry["cal_param"]].update(single[module])
        elif module in ("CalibrationAuto", "CalibrationCross"):
            sign = -1 if entry.get("inverse_calibration") else 1
            for label, parameters in entry["spec_param_dict"].items():
                if module == "CalibrationCross":  # the mean of two products
                    self._is_product &= sorted(parameters[:2]) == sorted(parameters[2:])
                    parameters = parameters[:2]
                for parameter in parameters:
                    self._powers[parameter][self._names.get(label, label)] += sign
        else:
            return False
        return True

    def _match(self) -> tuple[str, str, str] | None:
        """Our convention, and the parameters that are its two calibrations."""
        for convention, ours in POLARISATION_CONVENTIONS.items():
            for pair in (list(self._powers), list(self._powers)[::-1]):
                if (
                    self._is_product
                    and len(pair) == 2
                    and all(
                        tuple(self._powers[parameter][name] for parameter in pair) == ours[name]
                        for name in self._names.values()
                    )
                ):
                    return convention, pair[0], pair[1]
        return None

    def convention(self) -> str | None:
        return match[0] if (match := self._match()) else None

    def notes(self) -> list[str]:
        if not self._powers:
            return []
        note = f"The calibrations {', '.join(map(str, self._powers))} are taken as 1."
        if match := self._match():
            convention, overall, polarisation = match
            note += (
                f" In a fit, {overall} is calibration_param and {polarisation} is "
                f"polarisation_param, in the convention {convention}."
            )
        return [note]
