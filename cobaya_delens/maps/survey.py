"""`Survey`: what an experiment observes, and how it reconstructs the potential and delenses."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..base import checks
from ..base.spectra import Sky, resized
from ..base.types import LMIN, Array, Spectra, SpectraLike
from ..errors import InputError
from ..files.reading.map_noise import read_map_noise
from ..files.reading.options import options_named
from .checks import FIELDS, Ranges, checked_noise, checked_ranges
from .delensing import TE_FILTERS
from .iteration import iterated_reconstruction_noise
from .noise import MapNoise, white_noise
from .reconstruction import fields_of, masked_noise, reconstruction_noise

_DEFAULT_LMAX = 3000
#: The entries of `PartialLensing`'s option ``survey``, which PartialLensing.yaml describes.
_OPTIONS: dict[str, Any] = {
    **dict.fromkeys(["noise_t", "noise_p", "beam", "curves"]),
    **{"lmin": 30, "lmax": _DEFAULT_LMAX, "estimator": "gmv", "iterate": True},
    **{"delens": True, "te_filter": "own", "fixed_filters": False},
}


@dataclass(frozen=True)
class InternalTracer:
    """The potential as a quadratic estimator finds it in the ``ranges`` of the maps' T, E and B."""

    estimator: str
    ranges: Ranges
    iterate: bool

    @property
    def lmax(self) -> int:
        """The highest CMB mode that is used."""
        return max(last for _, last in self.ranges.values())

    def noise(self, maps: MapNoise, sky: Sky) -> Array:
        """Raw N_L^φφ from L=0, as far as the sky's potential goes."""
        pp = sky.unlensed["pp"]
        noise = maps.for_filters(len(pp) - 1)
        options: Any = {
            "lmin": {name: first for name, (first, _) in self.ranges.items()},
            "lmax": {name: last for name, (_, last) in self.ranges.items()},
            "estimator": self.estimator,
        }
        if self.iterate:
            return iterated_reconstruction_noise(sky.unlensed, pp, noise, **options)
        return reconstruction_noise(sky.lensed, noise, Lmax=len(pp) - 1, **options)


@dataclass(frozen=True, eq=False)
class Survey:
    """A survey's maps, its tracer of the potential if it has one, and the spectra that it measures.

    ``ranges`` has the first and last ℓ of each spectrum that is used as data, on the fraction
    ``fsky`` of the sky. ``pp_noise`` is the raw N_L^φφ if pp is among them.
    """

    maps: MapNoise
    tracer: InternalTracer | None = None
    delens: bool = False
    te_filter: str = "own"
    fixed_filters: bool = False
    ranges: Ranges = field(default_factory=dict)
    fsky: float = 1.0
    pp_noise: Array | None = None

    @classmethod
    def from_options(cls, options: Any) -> "Survey":
        """The survey that the option ``survey`` of `PartialLensing` describes."""
        if not isinstance(options, Mapping):
            raise InputError(
                f"survey is a mapping, such as {{noise_t: 1, beam: 1.4}}; got {options!r}."
            )
        for key in options:
            checks.checked_choice(key, "entry in survey:", _OPTIONS)
        given = {**_OPTIONS, **options}
        for name in ("iterate", "delens", "fixed_filters"):
            if not isinstance(given[name], bool):
                raise InputError(f"{name} in survey is True or False; got {given[name]!r}.")
        checks.checked_choice(given["te_filter"], "te_filter", TE_FILTERS)
        maps = _map_noise(given["noise_t"], given["noise_p"], given["beam"], given["curves"])
        ends = dict.fromkeys(fields_of(given["estimator"]), _DEFAULT_LMAX)
        ranges = checked_ranges(given["lmin"], given["lmax"], ends)
        tracer = InternalTracer(given["estimator"], ranges, given["iterate"])
        # This refuses noise that ends inside the ranges.
        masked_noise(maps.curves or maps.spectra(tracer.lmax), ranges)
        return cls(maps, tracer, given["delens"], given["te_filter"], given["fixed_filters"])

    @classmethod
    def white(cls, lmax: int, beam: float, noise_t: float, noise_p: float | None) -> "Survey":
        """A survey with the `white_noise` of these arguments, which must leave signal at lmax."""
        growth = white_noise(lmax, noise_t=1, beam=beam)["tt"]
        if growth[-1] > np.exp(100) * growth[0]:
            raise InputError(
                f"A beam of {beam} arcmin leaves no signal at lmax={lmax}. Lower lmax."
            )
        return cls(MapNoise(noise_t, noise_p, beam))

    def measuring(self, ranges: Ranges, fsky: Any, pp_noise: Array | None = None) -> "Survey":
        """This survey with spectra to use as data, if its noise is finite over their ranges."""
        survey = replace(self, ranges=ranges, fsky=checks.checked_fsky(fsky), pp_noise=pp_noise)
        for name, (first, last) in ranges.items():
            for curve in sorted({2 * letter for letter in name}):
                if not (finite := np.isfinite(survey.noise[curve][first : last + 1])).all():
                    raise InputError(
                        f"The noise of {curve} is inf or has ended at ℓ="
                        f"{first + np.argmin(finite)}, inside the range of {name}, {first} to "
                        f"{last}. Keep the range to what is measured."
                    )
        return survey

    @cached_property
    def noise(self) -> Spectra:
        """Raw N_ℓ from ℓ=0 to the end of the ranges: tt, ee and bb in μK², and pp if it is used."""
        ends = {name: last for name, (_, last) in self.ranges.items()}
        of_potential = {}
        if self.pp_noise is not None:
            of_potential["pp"] = resized(self.pp_noise, ends.pop("pp"), np.inf)
        return {**self.maps.spectra(max(ends.values(), default=LMIN)), **of_potential}

    def with_noise(self, spectra: SpectraLike, lmax: int) -> Spectra:
        """C_ℓ + N_ℓ for ℓ = 0 … ``lmax``. TE has no noise."""
        end = lmax + 1
        return {n: c[:end] + (0 if n == "te" else self.noise[n][:end]) for n, c in spectra.items()}


def _map_noise(noise_t: Any, noise_p: Any, beam: Any, curves: Any) -> MapNoise:
    if curves is None and None not in (noise_t, beam):
        return MapNoise(noise_t, noise_p, beam)
    if curves is None or (noise_t, noise_p, beam) != (None, None, None):
        raise InputError("Give the survey either noise_t and beam, or else its own curves.")
    if isinstance(curves, Mapping) and "file" not in curves:
        files = {
            name: c for name, c in curves.items() if isinstance(c, str | os.PathLike | Mapping)
        }
        read = {name: _read_curves(source, name)[name] for name, source in files.items()}
        given = checks.cmb_arrays({**curves, **read}, "curves")
    else:
        given = _read_curves(curves, None)
    if "ee" in given:
        given.setdefault("bb", given["ee"])
    return MapNoise(curves=checked_noise(given, FIELDS))


def _read_curves(source: Any, spectrum: str | None) -> Spectra:
    """From a path, or from a mapping of "file" and the options of `read_map_noise`."""
    options = dict(source) if isinstance(source, Mapping) else {"file": source}
    for option in options:
        checks.checked_choice(option, "entry in curves:", ("file", "column", "columns", "units"))
    if spectrum is not None:
        checks.checked_choice(spectrum, "spectrum in curves:", ("tt", "ee", "bb"))
    with options_named(lambda name: f"{name} (as in {{file: …, {name}: …}})"):
        return read_map_noise(options.pop("file", None), spectrum, **options)
