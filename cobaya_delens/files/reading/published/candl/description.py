"""A data set's YAML, and the bandpowers, covariance and windows that it names."""

import os
import re
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from .....bands.covariance import hartlap_factor
from .....base.mappings import loaded_yaml
from .....base.types import Array
from .....errors import InputError
from ...raw.matrices import read_column, read_covariance
from ...raw.table import BINARY_MB, file_bytes, reading
from ...raw.text import decode
from ...raw.windows import read_windows
from ..common import check_keys, only_one

SUFFIXES = (".yaml", ".yml")
LARGEST_YAML_MB = 1

#: Settings that change what the numbers mean, and that we do not apply.
NOT_APPLIED = {
    "blinding": "asks for blinding",
    "beam_correlation_file": "has a beam covariance that depends on the theory",
    "data_selection": "selects among its bands (cut with lmin, lmax or spectrum instead)",
}
#: The other keys that candl reads. Those from name on change no band, or serve only foregrounds
#: and other forms of likelihood, which are refused.
KEYS = """spectra_info band_power_file covariance_file window_functions_folder data_set_path
    hartlap_correction likelihood_form data_model force_ignore_transformations
    name feedback log_file like_folder_path priors bandpasses effective_frequencies
    noise_model_band_power_file fiducial_band_power_file offset_lognorm_mean offset_lognorm_offset
"""
#: The settings of the modules that we apply, besides Module and descriptor.
MODULE_KEYS = {
    "AberrationCorrection": "aberration_coefficient",
    **dict.fromkeys(["CalibrationSingleScalar", "CalibrationSingleScalarSquared"], "cal_param"),
    **dict.fromkeys(["PolarisationCalibration", "PolarisationCalibrationDivision"], "cal_param"),
    "CalibrationAuto": "spec_param_dict operation_hint inverse_calibration",
    "CalibrationCross": "spec_param_dict operation_hint",
    "BinnedTemplateForeground": "template_file amp_param",
    "ResponseFunctionM": "M_matrices_folder Mmodes fiducial_correction_file overwrite_ell_max",
}


def recognises(path: Path) -> bool:
    return bool(_candidates(path)) if os.path.isdir(path) else path.suffix.lower() in SUFFIXES


def _candidates(folder: Path) -> list[Path]:
    """The folder's index of variants, or else the YAML files that describe data sets."""
    files = sorted(path for path in folder.glob("*") if path.suffix.lower() in SUFFIXES)
    small = [p for p in files if os.path.isfile(p) and p.stat().st_size < LARGEST_YAML_MB * 2**20]
    indices = [path for path in small if path.name.endswith("index.yaml")]
    return indices or [
        path for path in small if "band_power_file" in decode(file_bytes(path, LARGEST_YAML_MB))
    ]


def _load(path: Path, kind: type = dict) -> Any:
    """The YAML's content if it is of that kind, and else an empty one."""
    settings = loaded_yaml(lambda: yaml.safe_load(decode(file_bytes(path, LARGEST_YAML_MB))))
    return settings if isinstance(settings, kind) else kind()


class DataSet:
    """A candl data set. ``counts`` has the number of bands of each spectrum, such as "TT lxl"."""

    def __init__(self, path: Path) -> None:
        if os.path.isdir(path):
            path = only_one(_candidates(path))
        self.settings = _load(path)
        # An index of variants. The default one may hold foregrounds, and the lite one does not.
        variant = self.settings.get("lite", self.settings.get("default"))
        if isinstance(variant, str):
            path = path.parent / variant
            with reading(path, "variant"):
                self.settings = _load(path)
        # As in candl, a relative data_set_path starts from the current folder.
        self.folder = Path(os.path.expanduser(str(self.settings.get("data_set_path", path.parent))))
        if not os.path.isdir(self.folder):
            raise InputError(
                f"its data_set_path, {self.folder}, is no folder. Correct it, run from the folder "
                "that it starts in, or remove it to use the files beside the YAML."
            )
        self.counts = self._spectra_info()
        self.size = sum(self.counts.values())
        self.notes = [f"It is read as the candl data set {self.settings.get('name', path.name)}."]
        #: The number of simulations behind the covariance, if it takes Hartlap's factor.
        self.simulations = self._simulations()
        if self.settings.get("priors"):
            self.notes.append("Its priors are not applied; put those that you want in your run.")
        if ignored := self.settings.get("force_ignore_transformations"):
            self.notes.append(f"As it asks, modules described as {ignored} are not applied.")

    def check_settings(self) -> None:
        """Refuse settings that change the data in ways that we do not apply."""
        for key, problem in NOT_APPLIED.items():
            # As text, since a blinding of 0 is a seed, and not False.
            if str(self.settings.get(key)).lower() not in ("none", "false", "", "[]"):
                raise InputError(f"{problem}, which we do not apply. Remove {key} from a copy.")
        if (form := str(self.settings.get("likelihood_form", "gaussian")).lower()) != "gaussian":
            raise InputError(f"its likelihood is {form!r}, and we delens only Gaussian bandpowers.")
        check_keys(self.settings, [*KEYS.split(), *NOT_APPLIED])
        check_keys(self.settings.get("hartlap_correction") or (), ["N_sims"], "hartlap_correction")
        for module, entry in self.data_model():
            if module not in MODULE_KEYS:
                raise not_applied(module)
            check_keys(entry, f"Module descriptor {MODULE_KEYS[module]}".split(), f"its {module}")

    def _spectra_info(self) -> dict[str, int]:
        try:
            pairs = [pair for entry in self.settings["spectra_info"] for pair in entry.items()]
        except (KeyError, TypeError, AttributeError):
            pairs = []
        counts = {str(name): count for name, count in pairs if type(count) is int and count > 0}
        if not pairs or len(counts) != len(pairs):
            raise InputError(
                "is no candl data set: spectra_info must list each spectrum once with its number "
                'of bands, as in "- TT lxl: 45". Give the data set\'s own YAML.'
            )
        return counts

    def _simulations(self) -> int | None:
        if (hartlap := self.settings.get("hartlap_correction")) is None:
            return None
        simulations = hartlap.get("N_sims") if isinstance(hartlap, dict) else None
        if not isinstance(simulations, int) or simulations <= self.size + 2:
            raise InputError("its hartlap_correction needs more N_sims than there are bands.")
        self.notes.append(f"The covariance has Hartlap's factor for {simulations} simulations.")
        return simulations

    def path(self, key: str, entry: dict[str, Any] | None = None) -> Path:
        """The file that a setting, or one of an ``entry`` of the data model, names."""
        name = (entry or self.settings).get(key)
        if not isinstance(name, str):
            raise InputError(f"has no {key}. Give the data set's own YAML.")
        return self.folder / os.path.expanduser(name)

    def data_model(self) -> list[tuple[str, dict[str, Any]]]:
        """Each transformation of the theory: the name of its class, and its settings."""
        modules = []
        for entry in _checked_modules(self.settings.get("data_model") or []):
            modules += self._block(entry) if "Block" in entry else [entry]
        ignored = self.settings.get("force_ignore_transformations") or []
        ignored = ignored if isinstance(ignored, list) else str(ignored).split(", ")
        modules = [e for e in modules if "descriptor" not in e or e["descriptor"] not in ignored]
        names = [str(entry.get("Module", entry.get("Block"))) for entry in modules]
        names = [re.sub(r"^common(_lensing)?\.", "", name) for name in names]
        return list(zip(names, modules, strict=True))

    def _block(self, entry: dict[str, Any]) -> list[dict[str, Any]]:
        """The modules in another file. The files that they name lie beside that one."""
        check_keys(entry, ["Block"], "its Block")
        with reading(self.path("Block", entry), "Block") as path:
            modules = _checked_modules(_load(path, list) or None)
        for module in modules:
            for key, name in module.items():
                if "file" in str(key) and isinstance(name, str):
                    module[key] = str(path.parent.absolute() / os.path.expanduser(name))
        return modules

    def values(self) -> Array:
        return read_column(self.path("band_power_file"), "band_power_file", self.size)

    def covariance(self) -> Array:
        path = self.path("covariance_file")
        if path.suffix == ".bin":
            with reading(path, "covariance"):
                raw = file_bytes(path, BINARY_MB)
                if len(raw) != 8 * self.size**2:
                    raise InputError(f"is not {self.size} by {self.size}. Download it again.")
            matrix = np.frombuffer(raw, "<f8").reshape(self.size, self.size).copy()
        else:
            matrix = read_covariance(path, {self.size})
        return matrix / hartlap_factor(self.simulations, self.size)

    def weights(self) -> dict[str, Array]:
        """Each spectrum's ``weights[band, ℓ from 0]``, from a file per spectrum or per band."""
        folder = self.path("window_functions_folder")
        files = {s: folder / f"{s.replace(' ', '_')}_window_functions.txt" for s in self.counts}
        missing = [str(file) for file in files.values() if not os.path.exists(file)]
        if missing and os.path.exists(folder / "window_1.txt"):
            most = max(self.counts.values())
            stack = read_windows([folder / f"window_{band + 1}.txt" for band in range(most)])[0]
            found = {s: stack[i * most :][:n] for i, (s, n) in enumerate(self.counts.items())}
        elif missing:
            raise InputError(f"has the windows {', '.join(missing)} missing. Download them too.")
        else:
            found = {name: read_windows(file)[0] for name, file in files.items()}
        for name, weights in found.items():
            if len(weights) != self.counts[name] or not np.all(weights.sum(axis=1) > 0):
                raise InputError(
                    f"{name} has {self.counts[name]} bands, but {np.sum(weights.sum(axis=1) > 0)} "
                    f"windows in {folder}. Download the data set again."
                )
        return found


def _checked_modules(entries: Any) -> list[dict[str, Any]]:
    if not isinstance(entries, list) or not all(isinstance(each, dict) for each in entries):
        raise InputError("its data_model is not a list of modules. Give its own YAML.")
    return entries


def not_applied(module: str) -> InputError:
    return InputError(
        f"its data model has {module}, which we do not apply, so its bandpowers are not those of "
        "the sky alone. Use a variant without it, such as the CMB-only (lite) one."
    )
