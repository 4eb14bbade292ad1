"""CAMB's spectra, and the named parameter sets."""

import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from ..base.checks import checked_choice, checked_multipole
from ..base.margins import BB_CONVERGED_LMAX, camb_lensing_range
from ..base.spectra import Sky
from ..base.types import Arrays, Spectra
from ..base.units import T_CMB_MUK
from ..errors import InputError, log
from ..files.cache import DiskCache
from .extension import extend_as_camb

_NAMES = ("ombh2", "omch2", "H0", "tau", "ns", "As", "pivot_scalar", "mnu")

#: Best fits, as arguments of ``camb.set_params``. WMAP7 is approximate, from secondary sources.
PARAMETER_SETS = {
    name: dict(zip(_NAMES, values, strict=True))
    for name, values in {
        "planck2018": (0.022383, 0.12011, 67.32, 0.0543, 0.96605, 2.1005e-9, 0.05, 0.06),
        "wmap9": (0.02256, 0.1142, 69.7, 0.0851, 0.9710, 2.40e-9, 0.002, 0.0),
        "wmap7": (0.02258, 0.1109, 71.0, 0.088, 0.963, 2.43e-9, 0.002, 0.0),
    }.items()
}

#: For a parameter of the named sets, the others in which CAMB takes the same quantity. It refuses
#: two of one kind together.
_ALTERNATIVES = {
    "H0": ("cosmomc_theta", "thetastar"),
    "tau": ("zrei",),
    "mnu": ("omnuh2_active",),
}

#: The order of the columns in CAMB's arrays.
_COLUMNS = ("tt", "ee", "bb", "te")
#: CAMB continues its inputs no further than its template goes.
_TEMPLATE_LMAX = 8000
#: How far CAMB 1 continues them.
_CAMB_1_CONTINUATION = 650

#: With non-linear lensing, Cobaya's camb keeps half of a calculation for steps in As, ns or r. That
#: half relies on CAMB's global variables, which any other run overwrites. So each camb that is in
#: use is listed here, with the function that makes it forget what it keeps.
CODES_IN_USE: WeakKeyDictionary[Any, Callable[[Any], None]] = WeakKeyDictionary()
#: For the same reason, our own runs on different threads take turns.
_ONE_RUN_AT_A_TIME = threading.RLock()


def resolve_parameters(
    parameters: str | Mapping[str, Any] | None, base: str = "planck2018"
) -> dict[str, Any]:
    """A cosmology in CAMB's names, from the name of a set or a mapping of changes to one.

    A mapping may name its set under ``base``. A change such as zrei replaces the set's own way of
    stating that quantity, such as tau.
    """
    if parameters is None or isinstance(parameters, str):
        parameters = {"base": parameters or base}
    if not isinstance(parameters, Mapping):
        raise InputError(
            f"Cosmological parameters are one of {', '.join(PARAMETER_SETS)}, or a mapping of "
            f"CAMB parameters; got {parameters!r}."
        )
    changes = dict(parameters)
    name = checked_choice(changes.pop("base", base), "parameter set", PARAMETER_SETS)
    resolved: dict[str, Any] = dict(PARAMETER_SETS[name])
    for usual, alternatives in _ALTERNATIVES.items():
        if any(changes.get(other) is not None for other in alternatives):
            del resolved[usual]
    if changes.get("num_massive_neutrinos") == 0 and "mnu" in resolved:
        resolved["mnu"] = 0.0
    return {**resolved, **changes}


def camb_arguments(parameters: str | Mapping[str, Any] | None) -> dict[str, Any]:
    """`resolve_parameters`, with None for an mnu that is replaced. CAMB would take it as 0.06."""
    return {"mnu": None, **resolve_parameters(parameters)}


def camb_sky(
    parameters: str | Mapping[str, Any] | None, lmax: int, accuracy: Mapping[str, Any] | None = None
) -> Sky:
    """Run CAMB, for lensed spectra to at least ``lmax`` and all that is needed to delens them.

    :param parameters: planck2018 (the default, for None), wmap9, wmap7, or a mapping of changes in
        CAMB's names and units, which may name its set under ``base``. cosmomc_theta or thetastar
        replaces the set's H0, zrei its tau, and omnuh2_active its mnu.
    :param lmax: The least ℓ that the lensed spectra must reach.
    :param accuracy: More arguments of ``camb.set_params``. By default, lensing has the precision of
        CAMB 2's default.
    :returns: Raw C_ℓ in μK², and raw, dimensionless C_L^φφ, all indexed from 0.
    """
    lmax = max(checked_multipole(lmax, "lmax"), BB_CONVERGED_LMAX)
    return stored_camb_sky(parameters, lmax, {**default_accuracy(lmax), **(accuracy or {})}, None)


def default_accuracy(lmax: int) -> dict[str, Any]:
    """CAMB 2's default precision, also on CAMB 1. It rises with lmax, to keep pp at high L."""
    import camb

    boost = {"Accuracy.LensingBoost": 2} if is_camb_1(camb) else {}
    return {"lens_potential_accuracy": max(4.0, (lmax - 1500) / 500), **boost}


def is_camb_1(camb: Any) -> bool:
    """Whether this module is CAMB 1, whose own lensing is coarse by default."""
    return _are_of_camb_1(camb.CAMBparams)


def _are_of_camb_1(settings: Any) -> bool:
    """For a ``CAMBparams`` or its class. Cobaya may load a copy of CAMB of another version."""
    return not hasattr(settings, "lens_output_margin")


def stored_camb_sky(
    parameters: str | Mapping[str, Any] | None,
    lmax: int,
    accuracy: Mapping[str, Any],
    cache: DiskCache | None,
) -> Sky:
    """`camb_sky` with exactly this range and precision, through ``cache`` if there is one."""
    import camb

    arguments = {**accuracy, **camb_arguments(parameters)}
    arguments["lmax"] = max(lmax, checked_multipole(arguments.get("lmax", 0), "CAMB's lmax", 0))
    if arguments.get("r"):
        arguments["WantTensors"] = True

    def run() -> Arrays:
        log.info("Running CAMB to ℓ=%d", arguments["lmax"])
        with running_camb(arguments):
            results = camb.get_results(camb.set_params(**arguments))
        sky = sky_of(results)
        return {
            **{f"lensed_{name}": values for name, values in sky.lensed.items()},
            **{f"unlensed_{name}": values for name, values in sky.unlensed.items()},
        }

    description = {
        "kind": "fiducial spectra",
        "lmax": arguments["lmax"],
        "arguments": arguments,
        "camb": camb_build(),
    }
    arrays = run() if cache is None else cache.fetch(description, run)

    def under(prefix: str) -> Spectra:
        return {key.removeprefix(prefix): arrays[key] for key in arrays if key.startswith(prefix)}

    return Sky(lensed=under("lensed_"), unlensed=under("unlensed_"))


@contextmanager
def running_camb(arguments: Mapping[str, Any]) -> Iterator[None]:
    """For each run of ours: protect the `CODES_IN_USE`, and turn a refusal into an `InputError`."""
    import camb

    with _ONE_RUN_AT_A_TIME:
        for code, forget in list(CODES_IN_USE.items()):
            forget(code)
        try:
            yield
        except (camb.CAMBError, TypeError, ValueError) as error:
            cause = " ".join(str(error).split())
            raise InputError(f"CAMB refused the parameters: {cause}. Check {arguments}.") from None


def camb_build() -> list[Any]:
    """What tells this CAMB from others in the cache. One that was rebuilt keeps its version."""
    import camb

    files = [path for path in Path(camb.__file__).parent.iterdir() if path.is_file()]
    return [camb.__version__, repr(camb.config), sorted((p.name, p.stat().st_mtime) for p in files)]


def sky_of(results: Any) -> Sky:
    """The spectra of a ``camb.CAMBdata``, with exactly the inputs that CAMB lensed."""
    computed = results.Params.max_l
    lensed = _named(results.get_total_cls(raw_cl=True))
    unlensed = _named(results.get_unlensed_total_cls(computed, raw_cl=True))
    unlensed["pp"] = results.get_lens_potential_cls(computed, raw_cl=True)[:, 0]
    settings = results.Params
    camb_1 = _are_of_camb_1(settings)
    if camb_1:
        reach = computed + _CAMB_1_CONTINUATION
    else:
        boost = settings.Accuracy.AccuracyBoost * settings.Accuracy.LensingBoost
        reach = camb_lensing_range(computed - settings.lens_output_margin, boost)
    reach = max(computed, min(reach, _TEMPLATE_LMAX))
    return Sky(lensed, extend_as_camb(unlensed, reach, camb_1))


def _named(table: np.ndarray) -> Spectra:
    return dict(zip(_COLUMNS, table.T * T_CMB_MUK**2, strict=True))
