"""The spectra of maps that are filtered and then delensed (Green, Meyers and van Engelen 2017).

A delensed map is h̄ X + (h X remapped back by g φ), where X and φ are as observed, and

    g = C^φφ/(C^φφ + N_L),    h = C̃/(C̃ + N_ℓ),    h̄ = √[1 − h² (1 − e²)] − h e.

C̃ is lensed TT for temperature and lensed EE for polarisation. e = exp(−ℓ(ℓ+1) c°/4), where c° is
the mean square of the deflection that is applied; h̄ keeps the total power. The spectrum is then
the sum of three lensed ones, in which neither, one or both of its two maps are remapped.
"""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..base import checks, physics
from ..base.deflection import deflection_power, laplacian
from ..base.spectra import SpectrumSet, resized
from ..base.types import LMIN, Array, Spectra, SpectraLike
from ..errors import InputError
from ..kernels.operator import lensed_spectra
from .checks import check_covers, check_units, checked_noise, checked_reconstruction
from .noise import continued

TE_FILTERS = ("own", "polarisation")


@dataclass(frozen=True, eq=False)
class Term:
    """Lensing by ``pp`` of the unlensed spectra times ``weights``, which may be plain numbers.

    ``blur`` is a variance of the deflection in radians², added to σ² at every angle. ``slope`` is
    ∂pp/∂C_L^φφ, and ``blur_slope`` is ∂blur/∂p_L for the `deflection_power`, at fixed filters.
    """

    weights: Spectra
    pp: Array
    slope: Any
    blur: float = 0.0
    blur_slope: Any = 0.0


@dataclass(frozen=True, eq=False)
class Filters:
    """g for each L, the noise g² N_L that it passes, and (h̄, h) for each spectrum's two maps."""

    potential: Array
    passed_noise: Array
    of_maps: dict[str, tuple[tuple[Array, Array], ...]] | None

    @classmethod
    def of(
        cls,
        lensed: SpectraLike,
        pp: Array,
        noise: Spectra | None,
        reconstruction: Array,
        te_filter: str,
    ) -> "Filters":
        """The filters of a model, as long as its spectra. Without ``noise``, h = 1."""
        total = pp + resized(reconstruction, len(pp) - 1, np.inf)
        g = np.divide(pp, total, out=np.zeros(len(pp)), where=pp > 0)
        if noise is None:
            return cls(g, g * (1 - g) * pp, None)
        applied, pairs = deflection_power(g * pp).sum(), {}
        for name in noise.keys() & {"tt", "ee"}:
            signal = np.maximum(lensed[name], np.finfo(float).tiny)
            h = signal / (signal + continued(noise[name], len(signal) - 1))
            kept = h * np.exp(-laplacian(len(h) - 1, False) * applied / 4)
            pairs[name[0]] = np.sqrt(1 - h**2 + kept**2) - kept, h
        fields = {"tt": "tt", "te": "te" if te_filter == "own" else "ee", "ee": "ee", "bb": "ee"}
        of_maps = {
            name: tuple(pairs[field] for field in two)
            for name, two in fields.items()
            if set(two) <= pairs.keys()
        }
        return cls(g, g * (1 - g) * pp, of_maps)

    def terms(self, pp: Array, names: list[str]) -> list[Term]:
        """What delensing with these filters does to the named spectra of a sky with ``pp``."""
        last = len(pp) - 1
        g, passed = resized(self.potential, last, 0), resized(self.passed_noise, last, 0)
        residual = (1 - g) ** 2 * pp + passed
        if self.of_maps is None:
            return [Term(dict.fromkeys(names, 1.0), residual, (1 - g) ** 2)]
        neither, one, both = {}, {}, {}
        for name in names:
            (left_bar, left), (right_bar, right) = self.of_maps[name]
            neither[name], both[name] = left_bar * right_bar, left * right
            one[name] = left * right_bar + left_bar * right
        blur = deflection_power(g**2 * pp + passed).sum() / 2
        return [
            Term(neither, pp, 1.0),
            Term(one, (1 - g) * pp, 1 - g, blur, g**2 / 2),
            Term(both, residual, (1 - g) ** 2),
        ]


def filtered(unlensed: SpectrumSet, term: Term) -> SpectrumSet:
    """The spectra that a term lenses."""
    damping = np.exp(laplacian(unlensed.lmax, False) * (-term.blur / 2)) if term.blur else 1.0
    return SpectrumSet.of({n: c * (term.weights[n] * damping) for n, c in unlensed.items()})


def lens_terms(unlensed: SpectrumSet, terms: list[Term], lmax: int, smooth: bool) -> SpectrumSet:
    """The sum of the terms up to ``lmax``, for spectra that are all equally long."""
    parts = [lensed_spectra(filtered(unlensed, t), t.pp, lmax, smooth=smooth).rows for t in terms]
    return unlensed.with_rows(np.sum(parts, axis=0))


def model_filters(
    unlensed: SpectrumSet,
    pp: Array,
    noise: Spectra | None,
    reconstruction: Array,
    te_filter: str = "own",
    smooth: bool = True,
) -> Filters:
    """`Filters.of` for a model whose lensed spectra are still to be computed."""
    lensed = {} if noise is None else lensed_spectra(unlensed, pp, unlensed.lmax, smooth=smooth)
    return Filters.of(lensed, pp, noise, reconstruction, te_filter)


def filtered_fields(names: Any) -> list[str]:
    """Those of t and e whose noise fixes the filters of the named spectra."""
    return sorted(set("".join(names).replace("b", "e")))


def checked_sky(given: SpectrumSet, needed: Collection[str] = ()) -> SpectrumSet:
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
) -> Spectra:
    """The spectra of delensed maps, without the maps' noise.

    ``unlensed``, ``pp`` and ``smooth`` are as for `lens`. ``noise`` maps tt and ee to raw N_ℓ in
    the units of the spectra, and sets the filters. Modes where it is inf are not observed, and
    stay lensed. It must reach ``lmax``, and beyond its end it goes on rising as for a Gaussian
    beam. With None nothing is filtered, which is lensing by `residual_potential`.

    ``reconstruction`` is raw N_L^φφ from L=0. Nothing is delensed where it is inf, or beyond its
    end, which before ``lmax`` must lie where noise exceeds signal.

    With ``te_filter="own"``, TE is that of T and E maps filtered each in its own way;
    "polarisation" gives both the filter of E, as class_delens does.

    Returns the same spectra and ``ell`` up to ``lmax``, by default the end of the shortest of
    the spectra and noise curves.
    """
    given = SpectrumSet.from_mapping(unlensed, "unlensed")
    spectra, smooth = checked_sky(given), checks.checked_flag(smooth, "smooth")
    checks.checked_choice(te_filter, "te_filter", TE_FILTERS)
    curves = None if noise is None else checked_noise(noise, filtered_fields(spectra))
    if lmax is None:
        lmax = min(map(len, [*given.values(), *(curves or {}).values()])) - 1
    lmax = checks.checked_lmax(lmax, given, "unlensed")
    checks.checked_lmax(lmax, curves or {}, "noise")
    pp = physics.checked_potential(pp, lmax)
    reconstruction = checked_reconstruction(reconstruction)
    check_covers(reconstruction, pp, lmax)
    check_units(spectra, curves or {})
    filters = model_filters(spectra, pp, curves, reconstruction, te_filter, smooth)
    physics.warn_if_cut_short(given, pp, lmax, "unlensed")
    result = lens_terms(spectra, filters.terms(pp, list(spectra)), lmax, smooth)
    result.rows[:, :LMIN] = given.rows[:, :LMIN]
    return result.only(given).to_dict()
