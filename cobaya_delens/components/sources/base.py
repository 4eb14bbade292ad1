"""What a theory needs of the run's code, and what it gets at each point."""

import logging
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from typing import Any

from ...base import checks
from ...base.physics import checked_potential
from ...base.types import LMIN, Array, Spectra
from ...kernels.full_sky import Kept
from ...kernels.operator import lensed_spectra
from ...models.completion import LAST_DELENSED, followed_by, sky_from_lensed
from ...models.cosmology import CONVERGED_LMAX, Sky

#: Asked for above the last ℓ wanted. CAMB lenses its own top multipoles with a template tail,
#: which away from Planck's cosmology is undone to only 4e-3 without this.
MARGIN = 150

#: As many points as Cobaya keeps, so that a rejected step does not cost the accepted one's work.
_KEPT_POINTS = 3


def computed_lmax(names: Collection[str], lmax: int) -> int:
    """How far a Boltzmann code must go for these spectra to be right up to ``lmax``."""
    if "bb" not in names:
        return lmax + MARGIN
    # Lensed BB at any ℓ draws on EE and pp at high ℓ. This much keeps it within 0.4%.
    return max(lmax + MARGIN, min(max(lmax, 1000) + 500, CONVERGED_LMAX))


def own_lensing(
    sky: Spectra, names: Collection[str], lmax: int, smooth: bool, kept: Kept | None = None
) -> Spectra:
    """The named spectra of an unlensed ``sky``, lensed by its own pp, up to ``lmax``."""
    unlensed = {name: sky.get(name, ()) for name in names}
    return lensed_spectra(unlensed, checked_potential(sky["pp"], LMIN), lmax, "full", smooth, kept)


@dataclass(frozen=True)
class Job:
    """The CMB spectra that are worked on up to ``lmax``, and what that takes.

    ``needed`` has the last ℓ of each spectrum, pp too, that may not come from a model.
    ``fiducial`` gives CAMB's fiducial sky. ``relenses`` says that each point's spectra will be
    lensed by many potentials.
    """

    names: frozenset[str]
    lmax: int
    needed: dict[str, int]
    uses_lensed: bool
    uses_unlensed: bool
    smooth: bool
    fiducial: Callable[[], Sky]
    relenses: bool = False


@dataclass(frozen=True, eq=False)
class Point:
    """One point's raw C_ℓ in FIRAS μK², indexed by ℓ from 0, as far as the job uses them.

    ``unlensed`` holds pp too, and reaches well past lmax. If it was inferred from ``lensed``, then
    ``offset`` is what lensing it again leaves of those. ``temperature_ratio`` is (T_CMB/T_FIRAS)².
    """

    lensed: Spectra
    unlensed: Spectra
    temperature_ratio: float
    offset: Spectra = field(default_factory=dict)
    #: The part of lensing these spectra that does not depend on the potential.
    kept: Kept = field(default_factory=dict)


class Source(ABC):
    """The components that provide ``Cl`` and ``unlensed_Cl``, either of which may be None."""

    #: Such a code has every CMB spectrum and the potential, and takes seconds for a point.
    is_boltzmann_code = False

    def __init__(self, lensed: Any, unlensed: Any) -> None:
        self._code, self._unlensed_code = lensed, unlensed
        self._points: deque[tuple[list[Any], Point]] = deque(maxlen=_KEPT_POINTS)

    @abstractmethod
    def requirements(self, job: Job) -> dict[str, Any]:
        """What to ask of Cobaya."""

    def components(self) -> list[Any]:
        """Those two components, and the helpers that compute for them, such as camb.transfers."""
        codes = [code for code in (self._code, self._unlensed_code) if code]
        return [*codes, *(helper for code in codes for helper in code._helpers.values())]  # noqa: SLF001

    def own_cl(self, ell_factor: bool, units: str) -> Spectra:
        """The code's ``Cl`` exactly as it hands it out."""
        return dict(self._code.get_provider().get_Cl(ell_factor=ell_factor, units=units))

    def accuracy(self) -> dict[str, Any]:
        """CAMB's precision settings for fiducial spectra that match the run's, if it has any."""
        return {}

    def fiducial_lmax(self, job: Job) -> int:
        """The range of fiducial spectra that match the run's."""
        return computed_lmax(job.names, job.lmax)

    def start(self, job: Job, log: logging.Logger) -> None:
        """Check the code's settings and get ready, once the requirements are settled."""
        self._job, self._log = job, log
        self._points.clear()

    def point(self) -> Point:
        """The current point, which is not read again if only our own parameters have moved."""
        states = [code.current_state for code in self._codes()]
        for known, point in self._points:
            if all(old is new for old, new in zip(known, states, strict=True)):
                return point
        self._points.appendleft((states, self._read()))
        return self._points[0][1]

    def own_potential(self, ell_factor: bool) -> Array | None:
        """The current pp exactly as the code hands it out, if it has Cobaya's own getter."""
        return None

    @abstractmethod
    def _codes(self) -> list[Any]:
        """The components that are read."""

    @abstractmethod
    def _read(self) -> Point: ...

    def _delensed_first(self, lensed: Spectra, pp: Array, model: Sky, ratio: float) -> Point:
        """The point whose unlensed spectra are inferred from the lensed ones."""
        job = self._job
        sky = sky_from_lensed(lensed, pp, model, job.lmax + MARGIN, job.smooth)
        if job.uses_lensed and job.uses_unlensed and job.lmax > LAST_DELENSED:
            checks.warn(
                f"Above ℓ={LAST_DELENSED}, lensed spectra alone do not fix the unlensed ones, so "
                "these are the fiducial model's, scaled to match. Lower lmax, or use a code that "
                "gives unlensed_Cl."
            )
        if job.uses_lensed:
            return Point(self._filled(sky.lensed, sky.unlensed), sky.unlensed, ratio)
        kept: Kept = {}
        again = own_lensing(
            sky.unlensed, job.names, job.lmax, job.smooth, kept if job.relenses else None
        )
        given = job.names & sky.lensed.keys()
        offset = {name: sky.lensed[name][: job.lmax + 1] - again[name] for name in given}
        return Point(sky.lensed, sky.unlensed, ratio, offset, kept)

    def _filled(self, lensed: Spectra, unlensed: Spectra) -> Spectra:
        """The lensed spectra, with our own lensing for whatever they lack up to the margin."""
        job, lmax = self._job, self._job.lmax + MARGIN
        if all(len(lensed.get(name, ())) > lmax for name in job.names):
            return lensed
        ours = own_lensing(unlensed, job.names, lmax, job.smooth)
        return {name: followed_by(lensed.get(name, ()), ours[name]) for name in job.names}
