"""`Instrument`: a survey's channels in temperature and polarisation, with their foregrounds."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ..base import checks
from ..base.mappings import checked_block
from ..base.types import LMIN, Spectra
from ..errors import InputError
from . import channels as one_field
from .foregrounds import Foregrounds
from .ilc import Combination, combine_channels
from .named import catalogue, checked_columns, is_removal, listed, merged, resolved

_FIELDS = ("tt", "ee", "bb")
_KEYS = (*one_field.KEYS, "polarisation", "temperature", "fsky", "source")


def survey_noise(
    lmax: int, channels: Any, *, foregrounds: Any = True, deproject: Any = ()
) -> Spectra:
    """The `ilc_noise` of a whole survey: raw N_ℓ in μK² of tt, ee and bb, from ℓ=0.

    :param lmax: The last multipole.
    :param channels: The name of a survey, such as so_lat, so_sat or litebird; an unknown name gives
        the list. Or a mapping as for `ilc_noise` of temperature, in GHz, arcmin and μK arcmin. In
        it, ``polarisation`` holds whatever differs for E and B, whose depth is by default √2 times
        as large. With ``temperature: False``, T is not observed. ``base`` names a survey to change.
    :param foregrounds: True or None for the standard model, False for none, or changes to the
        standard one, as in ``{"bb": {"dust": {"A": 5}}}``. None or False in place of a change
        removes that component, or all of that spectrum's, as in ``{"bb": None}``.
    :param deproject: A list of components, for all the spectra that have them, or a mapping with
        such a list for each spectrum.
    """
    return Instrument.from_options(channels, foregrounds, deproject).combined(lmax).noise


class FieldOptions(NamedTuple):
    """The arguments of `ilc_noise` after lmax."""

    channels: Any
    foregrounds: Any
    deproject: Any


@dataclass(frozen=True, eq=False)
class Instrument:
    """A survey's frequency channels and foregrounds, for each spectrum that is observed.

    ``fsky`` is the fraction of the sky that the survey covers, if that is known.
    """

    arguments: dict[str, FieldOptions]
    fsky: float | None
    _results: dict[int, Combination] = field(default_factory=dict)

    @classmethod
    def from_options(cls, channels: Any, foregrounds: Any, deproject: Any) -> "Instrument":
        """The instrument that the arguments of `survey_noise` describe."""
        block = checked_block(resolved(channels, "surveys", "survey"), "channels", _KEYS)
        by_spectrum = _channels_by_spectrum(block)
        models = _models(foregrounds)
        removed = _deprojected(deproject, {name: models[name] for name in by_spectrum})
        arguments = {}
        for name, own in by_spectrum.items():
            model = None if _is_clean(foregrounds, name) else models[name]
            arguments[name] = FieldOptions(own, model, removed[name])
        fsky = checks.checked_fsky(block["fsky"]) if "fsky" in block else None
        instrument = cls(arguments, fsky)
        instrument.combined(LMIN)  # any mistake shows now, and not after CAMB has run
        return instrument

    def combined(self, lmax: int) -> Combination:
        """Each spectrum's raw N_ℓ in μK² from ℓ=0, and the part of it that is foregrounds."""
        lmax = checks.checked_multipole(lmax, "lmax")
        if lmax not in self._results:
            unobserved = Combination(np.full(lmax + 1, np.inf), np.zeros(lmax + 1))
            found = dict.fromkeys(_FIELDS, unobserved)
            for name, own in self.arguments.items():
                found[name] = combine_channels(lmax, *own)
            self._results[lmax] = Combination(
                noise={name: each.noise for name, each in found.items()},
                foregrounds={name: each.foregrounds for name, each in found.items()},
            )
        return self._results[lmax]


def _channels_by_spectrum(block: dict[str, Any]) -> dict[str, Any]:
    temperature = {key: value for key, value in block.items() if key in one_field.KEYS}
    changes = checked_block(block.get("polarisation", {}), "polarisation", one_field.KEYS)
    if "depth" in temperature:
        depth = checked_columns(temperature, "channels", "depth")[0] * np.sqrt(2)
        changes.setdefault("depth", depth[0] if np.isscalar(temperature["depth"]) else depth)
    elif "depth" in changes:
        depth = checked_columns(changes, "polarisation", "depth")[0] / np.sqrt(2)
        temperature["depth"] = depth[0] if np.isscalar(changes["depth"]) else depth
    polarised = {name: {**temperature, **changes} for name in ("ee", "bb")}
    has_temperature = checks.checked_flag(block.get("temperature", True), "temperature")
    return {"tt": temperature, **polarised} if has_temperature else polarised


def _is_clean(foregrounds: Any, spectrum: str) -> bool:
    """Whether the option removes all the foregrounds of this spectrum."""
    if isinstance(foregrounds, Mapping):
        return is_removal(foregrounds.get(spectrum, True))
    return foregrounds is False


def _models(foregrounds: Any) -> dict[str, Any]:
    """Each spectrum's ``foregrounds`` for `ilc_noise`.

    One that `_is_clean` has the standard model here, whose SEDs can still be deprojected.
    """
    models = {name: catalogue("foregrounds")[name] for name in _FIELDS}
    if isinstance(foregrounds, bool) or foregrounds is None:
        return models
    standard = dict.fromkeys(key for model in models.values() for key in model["components"])
    for name, changes in checked_block(foregrounds, "foregrounds", _FIELDS).items():
        if isinstance(changes, bool):
            continue
        if not isinstance(changes, Mapping):
            raise InputError(
                f"{name} of foregrounds maps components to changes, or is False for none; "
                f"got {changes!r}."
            )
        if "components" in changes:
            models[name] = changes
            continue
        removed = [key for key, change in changes.items() if is_removal(change)]
        for key in removed:
            checks.checked_choice(key, f"component of {name}:", standard)
        # A removed component stays as False, by which `Foregrounds` drops its correlations too.
        changes = {**changes, **dict.fromkeys(removed, False)}
        models[name] = merged(models[name], {"components": changes})
    return models


def _deprojected(deproject: Any, models: Mapping[str, Any]) -> dict[str, list[Any]]:
    """Each spectrum's components to deproject, as their SEDs."""
    known = {name: Foregrounds.from_mapping(model).components for name, model in models.items()}
    if isinstance(deproject, Mapping):
        chosen = {n: listed(x) for n, x in checked_block(deproject, "deproject", models).items()}
    else:
        every = dict.fromkeys(component for own in known.values() for component in own)
        names = [checks.checked_choice(n, "name in deproject:", every) for n in listed(deproject)]
        chosen = {name: [each for each in names if each in own] for name, own in known.items()}
    return {
        name: [
            own[checks.checked_choice(n, f"component of {name}:", own)]
            for n in chosen.get(name, ())
        ]
        for name, own in known.items()
    }
