"""The option ``fiducial``, and the names that different theory codes have for its parameters."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ...base.checks import checked_number
from ...errors import InputError

#: The true values of parameters that the run varies, and that the fiducial does not name.
DEFAULTS = {"A_phi": 1, "Alens": 1, "r": 0, "nnu": 3.044, "nrun": 0, "omk": 0, "w": -1, "wa": 0}
#: In 1/Mpc: where CAMB and CLASS have As and ns, unless they are told otherwise.
DEFAULT_PIVOT = 0.05
_LOG_AMPLITUDES = ("logA", "ln_A_s_1e10", "ln10^{10}A_s")
#: The names that CLASS and emulators have for CAMB's parameters. The first is CLASS's usual one.
OTHER_NAMES = {
    "ombh2": ("omega_b",),
    "omch2": ("omega_cdm",),
    "H0": ("h",),
    "tau": ("tau_reio",),
    "zrei": ("z_reio",),
    "ns": ("n_s",),
    "As": ("A_s", *_LOG_AMPLITUDES),
    "mnu": ("m_ncdm",),
    "nrun": ("alpha_s",),
    "omk": ("Omega_k",),
    "w": ("w0_fld",),
    "wa": ("wa_fld",),
}
#: What a Boltzmann code takes in place of H0, tau and As. Only the code can convert them.
ALTERNATIVES = {
    "H0": ("cosmomc_theta", "thetastar", "theta_s_100", "100*theta_s"),
    "tau": ("zrei", "z_reio"),
    "As": ("sigma8",),
}


def in_cambs_names(fiducial: Any) -> Any:
    """The option ``fiducial``, with any name of CLASS or of an emulator turned into CAMB's."""
    if not isinstance(fiducial, Mapping):
        return fiducial
    named = dict(fiducial)
    for name, others in OTHER_NAMES.items():
        for other in named.keys() & set(others) - {"m_ncdm"}:  # that is the mass of one species
            if name in named:
                raise InputError(f"fiducial sets {name} twice, once as {other}. Remove one.")
            value = checked_number(named.pop(other), f"{other} of fiducial", -np.inf)
            if other in _LOG_AMPLITUDES:
                value = float(np.exp(value)) / 1e10
            named[name] = 100 * value if other == "h" else value
    return named


def in_all_names(values: Mapping[str, Any]) -> dict[str, Any]:
    """Values in CAMB's names, each also under its other names and in their units."""
    named = {n: x for key, x in values.items() for n in (key, *OTHER_NAMES.get(key, ()))}
    if "H0" in values:
        named["h"] = values["H0"] / 100
    if "As" in values:
        named.update(dict.fromkeys(_LOG_AMPLITUDES, float(np.log(1e10 * values["As"]))))
    return named


def names_that_fix(name: str) -> set[str]:
    """All the parameters of which a Boltzmann code takes only one, to fix H0, tau or As."""
    return {name, *OTHER_NAMES[name], *ALTERNATIVES[name]}


def at_pivot(cosmology: Mapping[str, Any], pivot: float) -> dict[str, float]:
    """As and ns of a cosmology's primordial spectrum at another ``pivot``, in 1/Mpc."""
    step = np.log(pivot / cosmology["pivot_scalar"])
    running = cosmology.get("nrun", 0)
    growth = np.exp((cosmology["ns"] - 1 + running * step / 2) * step)
    return {"As": float(cosmology["As"] * growth), "ns": float(cosmology["ns"] + running * step)}
