"""Serving our spectra as ``Cl``, in place of the theory code's, for ``provides: [Cl]``.

Cobaya gives each product one supplier. Once that is our theory, the code's own ``Cl`` has to reach
us under another name, `CODE_CL`.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from cobaya.model import Model
from cobaya.tools import str_to_list

from ...base.types import CMB_SPECTRA, Spectra, SpectraLike
from ...base.units import potential_factor, to_dl
from ...errors import InputError
from . import cobaya_internals

CODE_CL = "Cl_of_the_theory_code"

#: The keys of ``Cl`` that lensing changes. All others are passed on from the theory code.
LENSED_KEYS = (*CMB_SPECTRA, "et", "pp")


class ReadsSpectra:
    """Marks our theories, which take their spectra from the run's code and not from each other."""


def in_form_of_get_cl(raw: SpectraLike, lmax: int, unit: float, ell_factor: bool) -> Spectra:
    """Raw spectra for ℓ = 0 … ``lmax`` as new arrays. ``unit`` multiplies all of them but pp."""
    spectra: Spectra = {"ell": (ell := np.arange(lmax + 1))}
    for name, values in raw.items():
        if name == "pp":
            spectra[name] = values * (potential_factor(ell, "deflection_dl") if ell_factor else 1)
        else:
            spectra[name] = unit * (to_dl(values) if ell_factor else values)
    if "te" in spectra:
        spectra["et"] = spectra["te"].copy()
    return spectra


def supplier(model: Model, product: str) -> Any:
    """The component, other than our theories, that is to supply a product; None if none can."""
    able = [
        component
        for component in model.components
        if not isinstance(component, ReadsSpectra)
        and product in (*component.get_can_provide(), *component.get_can_provide_methods())
    ]
    return next((c for c in able if is_chosen_for(c, product)), able[0] if able else None)


def is_chosen_for(component: Any, product: str) -> bool:
    """Whether the user chose this component for the product, with the option ``provides``."""
    return product in str_to_list(getattr(component, "provides", []))


def serves_cl(component: Any) -> bool:
    """Whether this is one of our theories, and the user chose it to supply ``Cl``."""
    return isinstance(component, ReadsSpectra) and is_chosen_for(component, "Cl")


def alias_code_cl(model: Model) -> None:
    """Make the theory code offer its ``Cl`` as `CODE_CL` too."""
    code = supplier(model, "Cl")
    if code is None or CODE_CL in code.get_can_provide():
        return
    if is_chosen_for(code, "Cl"):
        raise InputError(f"{code.get_name()} has provides: [Cl] too. Remove it there.")
    cobaya_internals.offer_under_alias(code, "Cl", CODE_CL)


def split_request(request: Any) -> tuple[dict[str, Any], dict[str, Any]]:
    """The part of a request for ``Cl`` that lensing changes, and the part that is passed on."""
    if not isinstance(request, Mapping) or not request:
        raise InputError("Ask for Cl with spectra and their lmax, as in {Cl: {tt: 2500}}.")
    wanted = {str(key).lower(): last for key, last in request.items()}
    passed_on = {key: last for key, last in wanted.items() if key not in LENSED_KEYS}
    ours = {key: last for key, last in wanted.items() if key in LENSED_KEYS} or {"tt": 2}
    if any("p" in key for key in passed_on):
        ours.setdefault("pp", 2)  # the cross spectra are scaled with it
    # Likelihoods expect all of get_Cl's arrays to be equally long.
    ours[max(ours, key=ours.__getitem__)] = max(wanted.values())
    return ours, passed_on


def with_passed_on(ours: Spectra, code: Spectra, keys: Any) -> Spectra:
    """Our spectra with these ``keys`` of the code's added.

    Cross spectra with the potential, such as tp, scale as the root of our pp, as in CAMB's Alens.
    """
    others = {key: np.array(code[key][: len(ours["ell"])]) for key in keys if key in code}
    if "pp" in ours and "pp" in code:
        for key in (key for key in others if "p" in key):
            own, sky = (spectra["pp"][: len(others[key])] for spectra in (code, ours))
            others[key] *= np.sqrt(np.divide(sky, own, out=np.ones(len(own)), where=own > 0))
    return {**ours, **others}
