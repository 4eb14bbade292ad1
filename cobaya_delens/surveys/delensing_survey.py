"""A survey that delenses its own maps, as the option ``survey`` of `PartialLensing` states it."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np

from ..base import checks
from ..base.types import LMIN, Array, Spectra
from ..errors import InputError
from .delensed_maps import TE_FILTERS
from .iteration import iterated_reconstruction_noise
from .noise import FIELDS, Ranges, checked_noise, checked_ranges, continued, resized, white_noise
from .reconstruction import fields_of, masked_noise, reconstruction_noise

_DEFAULT_LMAX = 3000


@dataclass(frozen=True, eq=False)
class DelensingSurvey:
    """PartialLensing.yaml describes each entry."""

    noise_t: float | None = None
    noise_p: float | None = None
    beam: float | None = None
    curves: Any = None
    lmin: Any = 30
    lmax: Any = _DEFAULT_LMAX
    estimator: str = "gmv"
    iterate: bool = True
    delens: bool = True
    te_filter: str = "own"
    fixed_filters: bool = False

    @classmethod
    def of(cls, options: Any) -> "DelensingSurvey":
        """The survey that a mapping describes, with all of it checked."""
        if not isinstance(options, Mapping):
            raise InputError(
                f"survey is a mapping, such as {{noise_t: 1, beam: 1.4}}; got {options!r}."
            )
        for key in options:
            checks.checked_choice(key, "entry in survey:", [field.name for field in fields(cls)])
        survey = cls(**options)
        white = (survey.noise_t, survey.beam, survey.noise_p)
        if None in white[:2] if survey.curves is None else white != (None, None, None):
            raise InputError("Give the survey either noise_t and beam, or else its own curves.")
        for name in ("iterate", "delens", "fixed_filters"):
            if not isinstance(value := getattr(survey, name), bool):
                raise InputError(f"{name} in survey is True or False; got {value!r}.")
        checks.checked_choice(survey.te_filter, "te_filter", TE_FILTERS)
        masked_noise(survey.own_curves or survey.noise(survey.top), survey.ranges)
        return survey

    @cached_property
    def own_curves(self) -> Spectra | None:
        """The user's raw N_ℓ in μK² from ℓ=0, as far as they go, or None for white noise."""
        if self.curves is None:
            return None
        is_file = isinstance(self.curves, str | os.PathLike)
        given = _read_curves(self.curves) if is_file else checks.cmb_spectra(self.curves, "curves")
        if "ee" in given:
            given.setdefault("bb", given["ee"])
        return checked_noise(given, FIELDS)

    @cached_property
    def ranges(self) -> Ranges:
        """The modes from which the potential is reconstructed."""
        ends = dict.fromkeys(fields_of(self.estimator), _DEFAULT_LMAX)
        return checked_ranges(self.lmin, self.lmax, ends)

    @property
    def top(self) -> int:
        """The highest of those modes."""
        return max(last for _, last in self.ranges.values())

    def noise(self, lmax: int) -> Spectra:
        """Raw N_ℓ of the maps in μK² for ℓ = 0 … ``lmax``, with inf where they end."""
        if self.own_curves is not None:
            return {name: resized(curve, lmax, np.inf) for name, curve in self.own_curves.items()}
        white: Any = {"noise_t": self.noise_t, "noise_p": self.noise_p, "beam": self.beam}
        return white_noise(lmax, **white)

    def filter_noise(self, lmax: int) -> Spectra:
        """The same for the maps' filters, which go on smoothly where the curves end."""
        curves = self.own_curves or self.noise(lmax)
        return {name: continued(curve, lmax) for name, curve in curves.items()}

    def reconstruction(self, lensed: Spectra, unlensed: Spectra) -> Array:
        """N_L^φφ on a sky with these spectra in μK²; ``unlensed`` holds pp."""
        pp = unlensed["pp"]
        noise = self.filter_noise(len(pp) - 1)
        options: Any = {
            "lmin": {field: first for field, (first, _) in self.ranges.items()},
            "lmax": {field: last for field, (_, last) in self.ranges.items()},
            "estimator": self.estimator,
        }
        if self.iterate:
            return iterated_reconstruction_noise(unlensed, pp, noise, **options)
        return reconstruction_noise(lensed, noise, Lmax=len(pp) - 1, **options)


def _read_curves(path: Any) -> Spectra:
    """Columns of ℓ and raw N_ℓ for TT, EE and perhaps BB, and of zeros for TE beside all three.

    Gaps in ℓ are interpolated in ln N.
    """
    remedy = "It must have the columns ℓ, TT, EE and optionally BB, as raw N_ℓ in μK²."
    try:
        ell, *columns = np.loadtxt(path, ndmin=2).T
    except (OSError, ValueError) as error:
        raise InputError(
            f"The survey's curves in {path} cannot be read: {error} {remedy}"
        ) from None
    if len(columns) == 4:
        columns = [column for column in columns if column.any()]  # TE's noise is zero
    if len(columns) not in (2, 3) or not np.isfinite(ell).all() or np.any(np.diff(ell) <= 0):
        raise InputError(f"{path} has {len(columns) + 1} columns, or ℓ does not rise. {remedy}")
    used, curves = ell >= LMIN, {}
    if used.sum() < 2:
        raise InputError(f"{path} is too short: it has under two rows from ℓ={LMIN} on. {remedy}")
    for name, column in zip(("tt", "ee", "bb"), columns, strict=False):
        if not (valid := (column > 0) | ~used).all():
            raise InputError(
                f"{path} has zero, negative or NaN noise in {name} at ℓ={ell[np.argmin(valid)]:g}. "
                "Remove the row, or write inf for what is not observed."
            )
        # A huge number stands in for inf, which cannot be interpolated.
        logs = np.interp(
            np.arange(int(ell[-1]) + 1), ell[used], np.minimum(np.log(column[used]), 1e9), left=1e9
        )
        curves[name] = np.where(logs < 300, np.exp(np.minimum(logs, 300)), np.inf)
    return curves
