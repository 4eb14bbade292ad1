"""The CMB spectra of a candl data set, with its aberration and the form of its calibrations."""

import re
from collections import Counter, defaultdict
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from .....bands.bandpowers import Bandpowers
from .....bands.calibration import POLARISATION_CONVENTIONS
from .....bands.windows import centres_of, trimmed
from .....base.types import CMB_SPECTRA
from .....base.units import dl_factor
from .....errors import InputError
from ...plain.aberration import with_aberration
from .description import DataSet, not_applied

FOREGROUND = re.compile(r"Poisson|CIB|Dust|SZ|Foreground|FGSpectra|Synchrotron")
USE_LITE = "Use the CMB-only (lite) data set, in which the foregrounds are marginalised."


def bandpowers(path: Path, *, aberration: bool | float | None = None) -> Bandpowers:
    """The bands as published, D_ℓ in μK², with windows that hold the aberration."""
    data_set = DataSet(path)
    names = _cmb_spectra(data_set)
    for module, _ in data_set.data_model():
        if FOREGROUND.search(module):
            raise InputError(f"its bandpowers hold foregrounds ({module}). {USE_LITE}")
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
    kept = np.isin(owners, list(names))
    notes = [*data_set.notes, f"Its {', '.join(names.values())} keep their full covariance."]
    if others := [label for label in data_set.counts if label not in names]:
        notes.append(f"{', '.join(others)} are left out.")
    used = {name: trimmed(weights[label]) for label, name in names.items()}
    data = Bandpowers(
        windows={
            n: sparse.csr_array(w * dl_factor(np.arange(w.shape[1]))) for n, w in used.items()
        },
        ell=np.concatenate([centres_of(w) for w in used.values()]),
        values=values[kept],
        covariance=covariance[np.ix_(kept, kept)],
        assumptions=(*notes, *powers.notes()),
        polarisation_convention=powers.convention(),
    )
    return with_aberration(data, aberration, coefficient)


def _cmb_spectra(data_set: DataSet) -> dict[str, str]:
    """Our name for each CMB spectrum, by its label such as "TT lxl"."""
    kinds = {label: label[:2].lower().replace("et", "te") for label in data_set.counts}
    names = {label: kind for label, kind in kinds.items() if kind in CMB_SPECTRA}
    if not names:
        raise InputError(
            f"holds {', '.join(kinds)}, and no CMB spectrum. Read a lensing measurement with "
            "read_potential_bandpowers, or give it as --potential-bandpowers."
        )
    if len(set(names.values())) < len(names):
        raise InputError(
            f"holds multi-frequency spectra ({', '.join(list(names)[:4])}, …), whose foregrounds "
            f"are not lensed as the CMB is. {USE_LITE}"
        )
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
