"""The spectra of maps that are filtered and then delensed (Green, Meyers and van Engelen 2017).

A delensed map is h̄ X + (h X remapped back by g φ), where X and φ are as observed, and

    g = C^φφ/(C^φφ + N_L),    h = C̃/(C̃ + N_ℓ),    h̄ = √[1 − h² (1 − e²)] − h e.

C̃ is lensed TT for temperature and lensed EE for polarisation. e = exp(−ℓ(ℓ+1) c°/4), where c° is
the mean square of the deflection that is applied; h̄ keeps the total power. The spectrum is then
the sum of three lensed ones, in which neither, one or both of its two maps are remapped.

The filtered noise h² N_ℓ of T and E is remapped too, which makes B modes of E's noise. B's own
noise is left as it is, as it is when a template is subtracted from the B map.
"""

from collections.abc import Collection, Iterable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ..base import checks, physics
from ..base.deflection import deflection_power, laplacian
from ..base.spectra import SpectrumSet, resized
from ..base.types import LMIN, Array, Spectra, SpectraLike
from ..errors import InputError
from ..kernels.full_sky import TransformCache
from ..kernels.operator import lensed_spectra
from .checks import check_covers, checked_noise, checked_reconstruction, warn_if_units_differ
from .noise import continued

TE_FILTERS = ("own", "polarisation")


class Deflection(NamedTuple):
    """A deflection a φ + b u. The weights a and b are numbers, or have one for each L.

    φ is the true potential, and u is the noise of its reconstruction, scaled to unit variance.
    """

    of_potential: Any
    of_noise: Any


_TRUE_DEFLECTION = Deflection(of_potential=1.0, of_noise=0.0)


class MapFilter(NamedTuple):
    """For each ℓ, the weights of the two parts of a delensed map: h̄ and h."""

    unmoved: Array
    remapped: Array


def power_slopes(first: Deflection, second: Deflection, length: int) -> Array:
    """The derivatives [3, L] of two deflections' cross spectrum by the spectra φφ, φu and uu."""
    slopes = (
        first.of_potential * second.of_potential,
        first.of_potential * second.of_noise + first.of_noise * second.of_potential,
        first.of_noise * second.of_noise,
    )
    return np.array([np.broadcast_to(each, length) for each in slopes])


@dataclass(frozen=True, eq=False)
class MapTerm:
    """One term of a map's spectra: the unlensed spectra times ``weights``, lensed by ``pp``.

    The weights have a value for each ℓ, or are plain numbers.
    ``blur`` is a variance of the deflection in radians², added to σ² at every angle. ``slopes``
    are the `power_slopes` of ``pp`` at fixed filters, and ``blur_slopes`` are those of the spectrum
    whose `deflection_power` adds up to the blur.

    With ``is_noise``, the weights themselves are lensed, and the term is only what that changes.
    """

    weights: Spectra
    pp: Array
    slopes: Array
    blur: float = 0.0
    blur_slopes: Any = 0.0
    is_noise: bool = False

    @classmethod
    def of_lensing(cls, names: Iterable[str], pp: Array) -> "MapTerm":
        """The one term of maps that are left lensed."""
        slopes = power_slopes(_TRUE_DEFLECTION, _TRUE_DEFLECTION, len(pp))
        return cls(dict.fromkeys(names, 1.0), pp, slopes)

    def for_amplitude(self, amplitude: float) -> "MapTerm":
        """This term, with slopes by a true φφ that is 1/``amplitude`` of the one that lenses."""
        factors = np.array([[amplitude], [np.sqrt(amplitude)], [1]])
        return replace(self, slopes=factors * self.slopes, blur_slopes=factors * self.blur_slopes)


@dataclass(frozen=True, eq=False)
class Filters:
    """g for each L, the noise g² N_L that it passes, and the filters of each spectrum's two maps.

    ``map_noise`` has h² N_ℓ of tt and ee. It is None in the convention of class_delens and
    FisherLens, which follow neither that noise nor the scatter of the reconstruction's.
    """

    potential: Array
    passed_noise: Array
    of_maps: dict[str, tuple[MapFilter, ...]] | None
    map_noise: Spectra | None

    @classmethod
    def of(
        cls,
        lensed: SpectraLike,
        pp: Array,
        noise: Spectra | None,
        reconstruction: Array,
        te_filter: str,
        remap_noise: bool,
    ) -> "Filters":
        """The filters of a model, as long as its spectra. Without ``noise``, h = 1."""
        total = pp + resized(reconstruction, len(pp) - 1, np.inf)
        g = np.divide(pp, total, out=np.zeros(len(pp)), where=pp > 0)
        if noise is None:
            return cls(g, g * (1 - g) * pp, None, {} if remap_noise else None)
        applied = deflection_power(g * pp).sum()
        pairs = {}
        map_noise = {}
        for name in noise.keys() & {"tt", "ee"}:
            signal = np.maximum(lensed[name], np.finfo(float).tiny)
            h = signal / (signal + continued(noise[name], len(signal) - 1))
            kept = h * np.exp(-laplacian(len(h) - 1, False) * applied / 4)
            pairs[name[0]] = MapFilter(unmoved=np.sqrt(1 - h**2 + kept**2) - kept, remapped=h)
            map_noise[name] = h * (1 - h) * signal  # h² N, also where N is inf
        fields = {"tt": "tt", "te": "te" if te_filter == "own" else "ee", "ee": "ee", "bb": "ee"}
        of_maps = {
            name: tuple(pairs[field] for field in two)
            for name, two in fields.items()
            if set(two) <= pairs.keys()
        }
        return cls(g, g * (1 - g) * pp, of_maps, map_noise if remap_noise else None)

    def terms(self, pp: Array, names: list[str]) -> list[MapTerm]:
        """What delensing with these filters does to the named spectra of a sky with ``pp``."""
        count = len(pp)
        g = resized(self.potential, count - 1, 0)
        passed = resized(self.passed_noise, count - 1, 0)
        scatter = 0.0 if self.map_noise is None else np.sqrt(passed)
        remaining = Deflection(1 - g, -scatter)
        applied = Deflection(g, scatter)
        residual_pp = (1 - g) ** 2 * pp + passed
        residual_slopes = power_slopes(remaining, remaining, count)
        if self.of_maps is None:
            return [MapTerm(dict.fromkeys(names, 1.0), residual_pp, residual_slopes)]
        # The weights of the parts in which neither, one or both of the two maps are remapped.
        neither, one, both = {}, {}, {}
        for name in names:
            first, second = self.of_maps[name]
            neither[name] = first.unmoved * second.unmoved
            one[name] = first.remapped * second.unmoved + first.unmoved * second.remapped
            both[name] = first.remapped * second.remapped
        applied_pp = g**2 * pp + passed
        applied_slopes = power_slopes(applied, applied, count)
        terms = [
            MapTerm(neither, pp, power_slopes(_TRUE_DEFLECTION, _TRUE_DEFLECTION, count)),
            MapTerm(
                one,
                (1 - g) * pp,
                power_slopes(_TRUE_DEFLECTION, remaining, count),
                blur=deflection_power(applied_pp).sum() / 2,
                blur_slopes=applied_slopes / 2,
            ),
            MapTerm(both, residual_pp, residual_slopes),
        ]
        if self.map_noise:
            noise = {name: self.map_noise.get(name, np.zeros_like(both[name])) for name in names}
            terms.append(MapTerm(noise, applied_pp, applied_slopes, is_noise=True))
        return terms


def filtered(unlensed: SpectrumSet, term: MapTerm) -> SpectrumSet:
    """The spectra that a term lenses."""
    if term.is_noise:
        return SpectrumSet.of({name: term.weights[name] for name in unlensed})
    damping = np.exp(laplacian(unlensed.lmax, False) * (-term.blur / 2)) if term.blur else 1.0
    return SpectrumSet.of({n: c * (term.weights[n] * damping) for n, c in unlensed.items()})


def lens_terms(
    unlensed: SpectrumSet,
    terms: list[MapTerm],
    lmax: int,
    smooth: bool,
    caches: dict[int, TransformCache] | None = None,
) -> SpectrumSet:
    """The sum of the terms up to ``lmax``, for spectra that are all equally long.

    ``caches`` may be shared by calls that differ only in the sky's potential.
    """
    total = np.zeros((len(unlensed.rows), lmax + 1))
    for index, term in enumerate(terms):
        spectra = filtered(unlensed, term)
        # The blur follows the potential, and changes the spectra that are lensed.
        cache = None if caches is None or term.blur else caches.setdefault(index, {})
        total += lensed_spectra(spectra, term.pp, lmax, "full", smooth, cache).rows
        if term.is_noise:  # only what the remapping changes counts
            total -= spectra.rows[:, : lmax + 1]
    return unlensed.with_rows(total)


def model_filters(
    unlensed: SpectrumSet,
    pp: Array,
    noise: Spectra | None,
    reconstruction: Array,
    te_filter: str = "own",
    smooth: bool = True,
    remap_noise: bool = True,
) -> Filters:
    """`Filters.of` for a model whose lensed spectra are still to be computed."""
    lensed = {} if noise is None else lensed_spectra(unlensed, pp, unlensed.lmax, smooth=smooth)
    return Filters.of(lensed, pp, noise, reconstruction, te_filter, remap_noise)


def filtered_fields(names: Any) -> list[str]:
    """Those of t and e whose noise fixes the filters of the named spectra."""
    return sorted(set("".join(names).replace("b", "e")))


def checked_unlensed(given: SpectrumSet, needed: Collection[str] = ()) -> SpectrumSet:
    """A user's unlensed spectra at the length of the longest. With EE, an absent BB is zero."""
    spectra = given.only([*given, "bb"] if "ee" in given else given).resized(given.lmax)
    filters = [2 * field for field in filtered_fields([*spectra, *needed])]
    if missing := sorted({*needed, *filters} - spectra.keys()):
        raise InputError(f"unlensed has no {' or '.join(missing)}, which this needs. Add it.")
    spectra.check_finite("unlensed")
    # Beside raw noise, D_ℓ would look like a far deeper survey.
    physics.check_raw(given, "unlensed", refuse=True)
    return spectra


def delens_maps(
    unlensed: SpectraLike,
    pp: Any,
    noise: SpectraLike | None,
    *,
    reconstruction: Any,
    lmax: int | None = None,
    te_filter: str = "own",
    smooth: bool = False,
    remap_noise: bool = True,
) -> Spectra:
    """The spectra of delensed maps, to which adding the plain N_ℓ gives their total power.

    :param unlensed: Raw, unlensed C_ℓ from ℓ=0, as for `lens`, in a unit such as μK².
    :param pp: Raw, dimensionless C_L^φφ from L=0.
    :param noise: Raw N_ℓ of tt and ee from ℓ=0, in the units of the spectra. It sets the filters.
        Modes where it is inf are not observed, and stay lensed. It must reach ``lmax``, and beyond
        its end it goes on rising as for a Gaussian beam. With None nothing is filtered, which is
        lensing by `residual_potential`.
    :param reconstruction: Raw, dimensionless N_L^φφ from L=0. Nothing is delensed where it is inf,
        or beyond its end, which before ``lmax`` must lie where noise exceeds signal.
    :param lmax: The result's last ℓ; by default, the end of the shortest spectrum or noise curve.
    :param te_filter: With "own", TE is that of T and E maps filtered each in its own way.
        "polarisation" gives both the filter of E, as class_delens does.
    :param smooth: As for `lens`.
    :param remap_noise: Whether to include what remapping changes in the noise of T and E. With
        False that is left out, as in class_delens, and too few B modes remain.
    :return: ``ell``, and the same spectra as ``unlensed``, in its units.
    """
    given = SpectrumSet.from_mapping(unlensed, "unlensed")
    spectra = checked_unlensed(given)
    smooth = checks.checked_flag(smooth, "smooth")
    checks.checked_choice(te_filter, "te_filter", TE_FILTERS)
    curves = None if noise is None else checked_noise(noise, filtered_fields(spectra))
    if lmax is None:
        lmax = min(map(len, [*given.values(), *(curves or {}).values()])) - 1
    lmax = checks.checked_lmax(lmax, given, "unlensed")
    checks.checked_lmax(lmax, curves or {}, "noise")
    pp = physics.checked_potential(pp, lmax)
    reconstruction = checked_reconstruction(reconstruction)
    check_covers(reconstruction, pp, lmax)
    warn_if_units_differ(spectra, curves or {})
    remap_noise = checks.checked_flag(remap_noise, "remap_noise")
    filters = model_filters(spectra, pp, curves, reconstruction, te_filter, smooth, remap_noise)
    physics.warn_if_cut_short(given, pp, lmax, "unlensed")
    result = lens_terms(spectra, filters.terms(pp, list(spectra)), lmax, smooth)
    result.rows[:, :LMIN] = given.rows[:, :LMIN]
    return result.only(given).to_dict()
