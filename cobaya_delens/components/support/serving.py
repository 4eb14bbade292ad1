"""Serving our spectra as ``Cl``, in place of the theory code's, for ``provides: [Cl]``.

Cobaya gives each product one supplier. Once that is our theory, the code's own ``Cl`` has to reach
us under another name, `CODE_CL`. The same holds for camb's ``lensed_scal_Cl``.
"""

import math
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
from cobaya.model import Model
from cobaya.tools import str_to_list

from ...base.checks import checked_number
from ...base.types import CMB_SPECTRA, LMIN, Spectra, SpectraLike
from ...base.units import potential_factor, to_dl
from ...errors import InputError
from . import cobaya_internals

CODE_CL = "Cl_of_the_theory_code"
CODE_SCALAR_CL = "lensed_scal_Cl_of_the_theory_code"
PRODUCT_OF_ALIAS = {CODE_CL: "Cl", CODE_SCALAR_CL: "lensed_scal_Cl"}
#: In a request for our spectra: they stand in for ``Cl``, so they must be all that the code's is.
AS_CL = "as_Cl"

#: The keys of ``Cl`` that lensing changes. All others are passed on from the theory code.
LENSED_KEYS = (*CMB_SPECTRA, "et", "pp")


class ReadsSpectra:
    """Marks our theories, which take their spectra from the run's code and not from each other."""


def in_form_of_get_cl(raw: SpectraLike, lmax: int, unit: float, ell_factor: bool) -> Spectra:
    """Raw spectra for ℓ = 0 … ``lmax`` as new arrays. ``unit`` is that of the CMB's power."""
    ell = np.arange(lmax + 1)
    spectra: Spectra = {"ell": ell}
    for name, values in raw.items():
        if name == "pp":
            spectra[name] = values * (potential_factor(ell, "deflection_dl") if ell_factor else 1)
        elif "p" in name:
            factor = (ell * (ell + 1.0)) ** 1.5 / (2 * np.pi) if ell_factor else 1
            spectra[name] = spectra[name[::-1]] = np.sqrt(unit) * factor * values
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


def alias_code_cl(model: Model) -> list[str]:
    """Make the theory code offer its lensed products under their aliases too, and name those."""
    products = []
    for alias, product in PRODUCT_OF_ALIAS.items():
        if (code := supplier(model, product)) is None:
            continue
        if is_chosen_for(code, product):
            raise InputError(f"{code.get_name()} has provides: [{product}] too. Remove it there.")
        if alias not in code.get_can_provide():
            cobaya_internals.offer_under_alias(code, product, alias)
        products.append(product)
    return products


def split_request(
    request: Any, our_keys: Collection[str] = LENSED_KEYS
) -> tuple[dict[str, int], dict[str, Any]]:
    """A request for ``Cl`` as the part for ``our_keys``, and the part that is passed on.

    As for camb, an lmax may be any number. One below 2 asks for nothing.
    """
    if not isinstance(request, Mapping) or not request:
        raise InputError("Ask for Cl with spectra and their lmax, as in {Cl: {tt: 2500}}.")
    wanted = {
        str(key).lower(): math.ceil(checked_number(last, f"lmax of {key}", -math.inf))
        for key, last in request.items()
    }
    # Cross spectra with the potential are returned only if they are named, whatever their lmax.
    crossed = {key for key in wanted if "p" in key and key != "pp"}
    wanted = {
        key: max(last, LMIN) for key, last in wanted.items() if last >= LMIN or key in crossed
    }
    ours = {key: last for key, last in wanted.items() if key in our_keys}
    if crossed and "pp" in our_keys:
        ours.setdefault("pp", LMIN)  # the cross spectra are scaled with it
    if ours:  # likelihoods expect all of get_Cl's arrays to be equally long
        ours[max(ours, key=ours.__getitem__)] = max(wanted.values())
    return ours, {key: last for key, last in wanted.items() if key not in ours}


def tensors_of(total: Spectra, scalar: Spectra) -> Spectra:
    """The difference of a code's ``Cl`` and its ``lensed_scal_Cl``."""
    return {key: total[key] - scalar[key] for key in (*CMB_SPECTRA, "et")}


def without_tensors(ours: Spectra, tensors: Spectra) -> Spectra:
    lensed = ours.keys() & {*CMB_SPECTRA, "et"}
    return ours | {key: ours[key] - tensors[key][: len(ours[key])] for key in lensed}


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
