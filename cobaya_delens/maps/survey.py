"""`Survey`: what an experiment observes, and how it reconstructs the potential and delenses."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..base import checks
from ..base.mappings import check_keys, checked_block
from ..base.spectra import Sky, resized
from ..base.types import LMIN, Array, Spectra, SpectraLike
from ..errors import InputError, warn
from ..files.reading.curves import read_correlation
from ..files.reading.map_noise import UNOBSERVED_NOISE, USUAL_NOISE, read_map_noise
from ..files.reading.options import options_named
from ..instruments.instrument import Instrument
from ..instruments.named import catalogue, checked_table
from ..instruments.tracers import Tracer, checked_tracers
from .checks import FIELDS, Ranges, checked_correlation, checked_noise, checked_ranges
from .delensing import TE_FILTERS
from .iteration import internal_noise
from .noise import MapNoise, white_noise
from .reconstruction import ESTIMATORS, fields_of, masked_noise, reconstruction_noise

_DEFAULT_LMIN, _DEFAULT_LMAX = 30, 3000
#: The entries that describe the maps' noise.
_NOISE_OPTIONS: dict[str, Any] = dict.fromkeys(
    ["noise_t", "noise_p", "beam", "curves", "channels", "foregrounds", "deproject"]
)
#: The entries of the option ``survey``, which PartialLensing.yaml describes.
_OPTIONS: dict[str, Any] = {
    **_NOISE_OPTIONS,
    **{"lmin": _DEFAULT_LMIN, "lmax": _DEFAULT_LMAX, "estimator": "gmv", "iterate": True},
    **{"tracers": None, "rho": None},
    **{"delens": True, "te_filter": "own", "fixed_filters": False, "remap_noise": True},
}


@dataclass(frozen=True)
class InternalTracer:
    """The potential as a quadratic estimator finds it in the ``ranges`` of the maps' T, E and B."""

    estimator: str
    ranges: Ranges
    iterate: bool
    remap_noise: bool

    @property
    def lmax(self) -> int:
        """The highest CMB mode that is used."""
        return max(last for _, last in self.ranges.values())

    def noise(self, maps: MapNoise, model: Sky, rho: Array | None) -> Array:
        """Raw N_L^φφ from L=0, as far as the model's potential goes.

        It is the estimator's own. An outside tracer's ``rho`` only helps to delens its maps.
        """
        pp = model.unlensed["pp"]
        noise = maps.for_filters(len(pp) - 1)
        options: Any = {
            "lmin": {name: first for name, (first, _) in self.ranges.items()},
            "lmax": {name: last for name, (_, last) in self.ranges.items()},
            "estimator": self.estimator,
        }
        if self.iterate:
            options.update(rho=rho, remap_noise=self.remap_noise)
            return internal_noise(model.unlensed, pp, noise, **options)
        return reconstruction_noise(model.lensed, noise, Lmax=len(pp) - 1, **options)


@dataclass(frozen=True, eq=False)
class Survey:
    """A survey's maps, its tracers of the potential, and the spectra that it measures.

    ``tracer`` is its own reconstruction. ``outside`` is a table of ρ_L, or tracers by their labels.
    ``ranges`` has the first and last ℓ of each spectrum that is used as data, on the fraction
    ``fsky`` of the sky. ``pp_noise`` is the raw N_L^φφ if pp is among them.
    """

    maps: MapNoise
    tracer: InternalTracer | None = None
    outside: Array | dict[str, Tracer] | None = None
    delens: bool = False
    te_filter: str = "own"
    fixed_filters: bool = False
    remap_noise: bool = True
    ranges: Ranges = field(default_factory=dict)
    fsky: float = 1.0
    pp_noise: Array | None = None

    @classmethod
    def from_options(cls, options: Any) -> "Survey":
        """The survey that the option ``survey`` describes."""
        given = _entries(options, "survey", _OPTIONS)
        flags = {name: given[name] for name in ("delens", "fixed_filters", "remap_noise")}
        for name in ("iterate", *flags):
            if not isinstance(given[name], bool):
                raise InputError(f"{name} in survey is True or False; got {given[name]!r}.")
        te_filter = checks.checked_choice(given["te_filter"], "te_filter", TE_FILTERS)
        maps = _map_noise(given)
        outside = _outside_tracers(given["tracers"], given["rho"])
        estimator = "none" if given["estimator"] is None else given["estimator"]
        tracer = None
        if checks.checked_choice(estimator, "estimator", (*ESTIMATORS, "none")) != "none":
            ends = dict.fromkeys(fields_of(estimator), _DEFAULT_LMAX)
            ranges = checked_ranges(given["lmin"], given["lmax"], ends, _DEFAULT_LMIN)
            tracer = InternalTracer(estimator, ranges, given["iterate"], given["remap_noise"])
            # This refuses noise that ends inside the ranges.
            masked_noise(maps.curves or maps.spectra(tracer.lmax), ranges)
        elif outside is None:
            raise InputError(
                "With estimator: none, the survey needs tracers or rho to delens with."
            )
        return cls(maps, tracer, outside, te_filter=te_filter, **flags)

    @classmethod
    def of_maps(cls, options: Any) -> "Survey":
        """A survey with only the entries that describe its noise."""
        return cls(_map_noise(_entries(options, "maps", _NOISE_OPTIONS)))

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
                finite = np.isfinite(survey.noise[curve][first : last + 1])
                if not finite.all():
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


def _entries(options: Any, name: str, defaults: Mapping[str, Any]) -> dict[str, Any]:
    """All the entries of the option ``name``. A survey's name alone stands for its channels."""
    known = catalogue("surveys")
    if isinstance(options, str) and options in known:
        options = {"channels": options}
    if not isinstance(options, Mapping):
        raise InputError(
            f"Unknown survey {options!r}. The option {name} is a mapping, such as "
            f"{{noise_t: 1, beam: 1.4}}, or one of {', '.join(known)}."
        )
    return {**defaults, **checked_block(options, name, defaults, keep_nulls=True)}


def _outside_tracers(tracers: Any, rho: Any) -> Array | dict[str, Tracer] | None:
    if rho is None:
        return None if tracers is None else checked_tracers(tracers)
    if tracers is not None:
        raise InputError(
            "A table of rho does not say how it is correlated with other tracers. Give either "
            "tracers, or the rho of all of them together."
        )
    if isinstance(rho, str | os.PathLike):
        rho = read_correlation(rho)
    elif isinstance(rho, Mapping):
        ell, values = checked_table(rho, "rho", "L", "rho")
        last = checks.checked_multipole(np.floor(ell[-1]), "the last L of rho")
        rho = np.interp(np.arange(last + 1), ell, values, left=0)
    return checked_correlation(rho, "rho")


def _map_noise(given: Mapping[str, Any]) -> MapNoise:
    named = {key for key in _NOISE_OPTIONS if given[key] is not None}
    curves = given["curves"]
    if named - {"noise_p"} == {"noise_t", "beam"}:
        return MapNoise(given["noise_t"], given["noise_p"], given["beam"])
    if named - {"foregrounds", "deproject"} == {"channels"}:
        options = (given[key] for key in ("channels", "foregrounds", "deproject"))
        return MapNoise(instrument=Instrument.from_options(*options))
    if named != {"curves"}:
        raise InputError(
            "Give the survey either noise_t and beam, or its own curves, or channels, with any "
            f"foregrounds and deproject. It has {', '.join(sorted(named)) or 'none of them'}."
        )
    if isinstance(curves, Mapping) and "file" not in curves:
        files = {
            name: c for name, c in curves.items() if isinstance(c, str | os.PathLike | Mapping)
        }
        read = {name: _read_curves(source, name)[name] for name, source in files.items()}
        spectra = checks.cmb_arrays({**curves, **read}, "curves")
    else:
        spectra = _read_curves(curves, None)
    if "ee" in spectra:
        spectra.setdefault("bb", spectra["ee"])
    checked = checked_noise(spectra, FIELDS)
    # Here, and not where the noise is used, which a cached result would skip.
    for name, curve in checked.items():
        least = curve[curve > 0].min(initial=np.inf)
        if least < UNOBSERVED_NOISE and not USUAL_NOISE[0] < least < USUAL_NOISE[1]:
            message = f"The least noise of {name} is {least:.1e} μK², far from any survey's."
            warn("units of the noise", f"{message} Check its unit.")
    return MapNoise(curves=checked)


def _read_curves(source: Any, spectrum: str | None) -> Spectra:
    """The noise in a file: a path, or a mapping of "file" and the options of `read_map_noise`."""
    options = dict(source) if isinstance(source, Mapping) else {"file": source}
    check_keys(options, "curves", ("file", "column", "columns", "units"))
    if spectrum is not None:
        checks.checked_choice(spectrum, "spectrum in curves:", ("tt", "ee", "bb"))
    with options_named(lambda name: f"{name} (as in {{file: …, {name}: …}})"):
        return read_map_noise(options.pop("file", None), spectrum, **options)
