"""Continuing unlensed spectra and the potential to the high ℓ that lensing needs."""

from functools import cache
from importlib.util import find_spec
from pathlib import Path

import numpy as np

from ..base import checks
from ..base.spectra import warn_of_slips
from ..base.types import LMIN, Array, Spectra, SpectraLike
from ..base.units import potential_factor, remove_factor, to_cl
from ..errors import InputError

_TEMPLATE_FILE = "HighLExtrapTemplate_lenspotentialCls.dat"
#: Above this, CAMB's unlensed CMB spectra are rounding error, and EE even turns negative.
_LAST_RELIABLE = 6000
#: The template's acoustic angle, as `template_for` defines it.
_TEMPLATE_ANGLE = 0.01042


def extend_spectra(
    spectra: SpectraLike, lmax: int, *, template: SpectraLike | None = None
) -> Spectra:
    """Continue *unlensed* tt, te, ee and bb, and ``pp``, to ``lmax``; longer ones are cut there.

    Each goes on as the template does, scaled to meet its last value. TE, which crosses zero, takes
    the geometric mean of the TT and EE scales, or without those a fit to its last 300 values. BB
    goes on as zero, since tensors have died away.

    :param spectra: Raw C_ℓ by name, from ℓ=0, in any unit.
    :param lmax: The last multipole of the result.
    :param template: Spectra of the same form. The default is the Planck-like model that CAMB ships,
        to ℓ=6000 (``pp`` to 8000). Beyond its end TT, EE and ``pp`` follow a power law, and TE is
        zero.
    """
    lmax = checks.checked_multipole(lmax, "lmax")
    given = checks.cmb_arrays(spectra, "spectra", potential=True)
    if template is None:
        shapes = _camb_template()
    else:
        shapes = checks.cmb_arrays(template, "template", potential=True)
    extended: Spectra = {"ell": np.arange(lmax + 1)}
    for label, arrays in (("spectra", given), ("template", shapes)):
        warn_of_slips(arrays, label)
    for name, values in given.items():
        checks.check_finite(values, name)
        extended[name] = result = np.zeros(lmax + 1)
        result[: len(values)] = values[: lmax + 1]
        if len(values) <= lmax and name != "bb" and values.any():
            continuation = _scale(name, given, shapes) * _shape(name, shapes, lmax)
            result[len(values) :] = continuation[len(values) :]
    return extended


def template_for(acoustic_angle: float) -> Spectra:
    """The default template's tt, te and ee, stretched in ℓ to have their peaks where a model does.

    ``acoustic_angle`` is the angle of the sound horizon at the peak of the visibility, in radians.
    """
    ell = np.arange(_LAST_RELIABLE + 1)
    in_template = ell * acoustic_angle / _TEMPLATE_ANGLE
    stretched = {}
    for name in ("tt", "te", "ee"):
        shape = _shape(name, _camb_template(), int(in_template[-1]) + 1)
        stretched[name] = np.interp(in_template, np.arange(len(shape)), shape)
        stretched[name][:LMIN] = 0
    return stretched


def extend_as_camb(spectra: Spectra, lmax: int, camb_1: bool) -> Spectra:
    """CAMB's unlensed spectra and pp, continued to ``lmax`` ≤ 8000 as it does before it lenses.

    That is with the whole of its template, rounding error and all. CAMB 1 scales EE and TE as TT.
    """
    end = len(spectra["tt"]) - 1
    shapes = _whole_camb_template()
    extended: Spectra = {"ell": np.arange(lmax + 1)}
    if lmax == end:
        return {**extended, **spectra}
    scales = {name: spectra[name][end] / shapes[name][end] for name in ("tt", "ee", "pp")}
    if camb_1:
        scales["ee"] = scales["tt"]
    scales["te"] = np.sqrt(max(scales["tt"] * scales["ee"], 0))
    for name, values in spectra.items():
        rest = scales[name] * shapes[name][end + 1 : lmax + 1] if name in scales else 0
        extended[name] = np.concatenate([values, np.zeros(lmax - end) + rest])
    return extended


def _scale(name: str, given: Spectra, shapes: Spectra) -> float:
    values = given[name]
    last = len(values) - 1
    if last > _LAST_RELIABLE and name != "pp" and (name == "te" or values[last] < 0):
        return 0.0
    if last < LMIN or values[last] == 0 or (name != "te" and values[last] < 0):
        raise InputError(
            f"{name} cannot be continued from its end at ℓ={last}, where it is not positive. "
            "Cut off any padding; only a theory spectrum can be continued."
        )
    if name != "te":
        return float(values[last] / _shape(name, shapes, last)[last])
    if all(len(given.get(other, ())) == len(values) for other in ("tt", "ee")):
        return float(np.sqrt(_scale("tt", given, shapes) * _scale("ee", given, shapes)))
    shape = _shape(name, shapes, last)[-300:]
    return float(values[-300:] @ shape / (shape @ shape)) if shape.any() else 0.0


def _shape(name: str, shapes: Spectra, lmax: int) -> Array:
    if name not in shapes:
        raise InputError(f"The template has no {name}. Add it, or use the default template.")
    shape = shapes[name]
    last = len(shape) - 1
    if lmax <= last:
        return shape[: lmax + 1]
    beyond = np.arange(last + 1, lmax + 1) / last
    if name == "te":
        return np.concatenate([shape, np.zeros(len(beyond))])
    earlier = int(0.9 * last)
    slope = np.log(shape[last] / shape[earlier]) / np.log(last / earlier)
    return np.concatenate([shape, shape[last] * beyond**slope])


def _camb_template() -> Spectra:
    return {
        name: values if name == "pp" else values[: _LAST_RELIABLE + 1]
        for name, values in _whole_camb_template().items()
    }


@cache
def _whole_camb_template() -> Spectra:
    """The template, read without importing camb: Cobaya may load another copy by its path."""
    package = find_spec("camb")
    folder = Path(package.origin).parent if package and package.origin else Path()
    for path in (folder / _TEMPLATE_FILE, folder.parent / "fortran" / _TEMPLATE_FILE):
        if path.is_file():
            table = np.loadtxt(path, usecols=(0, 1, 2, 4, 5))
            ell, tt, ee, te, pp = np.vstack([np.zeros((int(table[0, 0]), 5)), table]).T
            return {
                **{k: to_cl(v) for k, v in (("tt", tt), ("ee", ee), ("te", te))},
                "pp": remove_factor(pp, potential_factor(ell, "deflection_dl")),
            }
    raise InputError(f"CAMB's {_TEMPLATE_FILE} was not found. Install camb, or give a template.")
