"""Asking a Boltzmann code for the true values of the parameters that a run takes.

A fiducial may state H0 where the run takes θ*, or As where it takes σ₈. A code finds one from the
other only roughly, so the mock must take the run's route. A first, quick run converts them.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any

from cobaya.model import Model
from scipy.optimize import newton

from ..support import cobaya_internals as internals
from . import fiducial_names as names
from .twin import Changes, codes_behind, evaluated_twin, requests_of_run

#: CLASS's names for what it can both take and derive.
_IN_CLASS = {"tau": "tau_reio", "As": "A_s", "zrei": "z_reio"}


@dataclass(frozen=True)
class Conversion:
    """To learn what is ``wanted``, the code is ``given`` some values in place of ``withheld``."""

    wanted: frozenset[str]
    given: dict[str, Any]
    withheld: frozenset[str]


def to_convert(code: Any, stated: Mapping[str, Any], unknown: Collection[str]) -> Conversion:
    """For a fiducial that has ``stated`` values, and a run that samples ``unknown`` ones."""
    is_camb = internals.is_camb(code)
    taken = set(internals.all_input_params(code))
    wanted: set[str] = set()
    withheld: set[str] = set()
    given = {}
    for usual in names.ALTERNATIVES:
        group = names.names_that_fix(usual)
        source = next((name for name in stated if name in group), None)
        own = taken & group
        if source and own and not own & names.in_all_names({source: stated[source]}).keys():
            given[source if is_camb else _IN_CLASS.get(source, source)] = stated[source]
            withheld |= own
            wanted |= own & {*names.ALTERNATIVES[usual]} or {usual}
    if "sigma8" in stated and "sigma8" in taken:
        wanted.add("As")  # for whatever else is computed at this cosmology
    if is_camb:  # it has a default for each of the rest, such as the Y_He of nucleosynthesis
        wanted |= set(unknown) - withheld
        withheld |= set(unknown)
    return Conversion(frozenset(wanted), given, frozenset(withheld))


def changes_of_camb(code: Any, values: Mapping[str, Any]) -> Changes:
    """How to give camb values that the run does not: as parameters if it can take them so."""
    supported = internals.supported_params(code)
    added = {name: value for name, value in values.items() if name in supported}
    return Changes(added=added, arguments={n: x for n, x in values.items() if n not in added})


def converted(
    model: Model,
    code: Any,
    conversion: Conversion,
    inputs: Mapping[str, Any],
    changes: Mapping[Any, Changes],
) -> dict[str, float]:
    """What is wanted, under all its names, as far as the code tells it."""
    own = changes.get(code, Changes())
    codes = codes_behind(model, code)
    own = replace(own, removed=conversion.withheld, added={**own.added, **conversion.given})
    # The amplitude needs the perturbations, and the rest only the background.
    requests = requests_of_run(codes) if conversion.wanted & {"As", "sigma8"} else []
    if "sigma8" in conversion.wanted:
        requests.append(("sigma8", None))
    in_class = {name: _IN_CLASS.get(name, name) for name in conversion.wanted}
    if internals.is_camb(code):
        requests.append(("CAMBdata", None))
    else:
        requests += [(name, None) for name in in_class.values()]
    provider = evaluated_twin(model, codes, inputs, {**changes, code: own}, requests).provider
    if internals.is_camb(code):
        results = provider.get_CAMBdata()
        found = {
            name: _from_camb(results, code.translate_param(name)) for name in conversion.wanted
        }
    else:
        found = {name: provider.get_param(own_name) for name, own_name in in_class.items()}
    return names.in_all_names({name: float(x) for name, x in found.items() if x is not None})


def _from_camb(results: Any, name: str) -> float | None:
    """A parameter's value in a ``camb.CAMBdata``; None if CAMB keeps it under another name."""
    settings = results.Params
    computed = {
        "thetastar": lambda: results.get_derived_params()["thetastar"] / 100,
        "cosmomc_theta": results.cosmomc_theta,
        "sigma8": results.get_sigma8_0,
        "zrei": settings.get_zrei,
        "tau": lambda: _optical_depth(settings),
    }
    if name in computed:
        return float(computed[name]())
    parts = ("InitPower", "DarkEnergy", "NonLinearModel", "Reion", "Recomb")
    for holder in (settings, *(getattr(settings, part) for part in parts)):
        if isinstance(value := getattr(holder, name, None), float):
            return value
    return None


def _optical_depth(settings: Any) -> float:
    """CAMB finds the redshift of reionisation from τ, but does not tell τ for a redshift."""
    trial = settings.copy()
    redshift = settings.get_zrei()

    def misfit(tau: float) -> float:
        trial.Reion.set_tau(tau)
        return float(trial.get_zrei() - redshift)

    guess = 0.054 * (redshift / 7.7) ** 1.4
    return float(newton(misfit, guess, x1=1.05 * guess, tol=1e-5))
