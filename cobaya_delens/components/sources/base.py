"""What our theories need from the run's theory code, and what they get at each point."""

import logging
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from typing import Any

from ...base import physics
from ...base.margins import THEORY_CODE_MARGIN, theory_code_lmax
from ...base.spectra import Sky, SpectrumSet
from ...base.types import LMIN, Array, Spectra
from ...errors import warn
from ...kernels.full_sky import TransformCache
from ...kernels.operator import lensed_spectra
from ...models.completion import LAST_DELENSED, FromLensed, continued_potential
from ...models.matter_potential import MatterPotential
from ..support import cobaya_internals
from ..support.serving import tensors_of
from .getter import Getter

#: As many points as Cobaya caches, so that a rejected step does not evict the accepted one.
_CACHED_POINTS = 3


@dataclass(frozen=True)
class Needs:
    """What a theory needs from the code, to compute the CMB spectra ``names`` up to ``lmax``.

    ``required_lmax`` has, for each spectrum and for pp, the ℓ that the code itself must reach.
    Above that, the spectra of ``fiducial()`` may fill in. ``lenses_repeatedly`` says that each
    point's spectra will be lensed by many potentials.
    """

    names: frozenset[str]
    lmax: int
    required_lmax: dict[str, int]
    smooth: bool
    fiducial: Callable[[], Sky]
    uses_lensed: bool = False
    uses_unlensed: bool = True
    lenses_repeatedly: bool = False


@dataclass(frozen=True, eq=False)
class Point:
    """The spectra of one cosmology in FIRAS μK², and its raw ``pp``. What is not needed is empty.

    ``unlensed`` and ``pp`` reach well past lmax. ``temperature_ratio`` is (T_CMB/T_FIRAS)². If
    ``unlensed`` was inferred from ``lensed``, then ``offset`` is the code's lensed spectra minus
    our lensing of ``unlensed``. ``last_of_code`` is where a Boltzmann code's own ``Cl`` ends.
    """

    lensed: SpectrumSet
    unlensed: SpectrumSet
    pp: Array
    temperature_ratio: float
    offset: Spectra = field(default_factory=dict)
    last_of_code: int = 0
    #: With ``potential: matter``, what ``pp`` is made of.
    matter: MatterPotential | None = None
    #: The part of lensing that does not depend on the potential, for each kind of maps and term.
    caches_of_maps: dict[Any, dict[int, TransformCache]] = field(default_factory=dict)

    def lensed_by_us(
        self, names: Iterable[str], lmax: int, smooth: bool, cache: TransformCache | None = None
    ) -> SpectrumSet:
        """The named spectra of ``unlensed``, lensed by ``pp``, up to ``lmax``."""
        pp = physics.checked_potential(self.pp, LMIN)
        return lensed_spectra(self.unlensed.only(sorted(names)), pp, lmax, "full", smooth, cache)


class Source(ABC):
    """Reads the components that provide ``Cl`` and ``unlensed_Cl``, either of which may be None."""

    #: Such a code has every CMB spectrum and the potential.
    is_boltzmann_code = False

    @property
    def is_slow(self) -> bool:
        """Whether a point takes the code so much longer than lensing that a chain lingers there."""
        return self.is_boltzmann_code

    def __init__(self, lensed: Any, unlensed: Any) -> None:
        self._code = lensed
        self._unlensed_code = unlensed
        self._points: deque[tuple[list[Any], Point]] = deque(maxlen=_CACHED_POINTS)

    @abstractmethod
    def requirements(self, needs: Needs) -> dict[str, Any]:
        """What to ask of Cobaya."""

    def components(self) -> list[Any]:
        """Those two components, and the helpers that compute for them, such as camb.transfers."""
        codes = [code for code in (self._code, self._unlensed_code) if code]
        return [*codes, *(h for code in codes for h in cobaya_internals.helper_theories(code))]

    def code_cl(self, ell_factor: bool, units: str) -> Spectra:
        """The code's ``Cl``, exactly as it returns it."""
        return dict(self._code.get_provider().get_Cl(ell_factor=ell_factor, units=units))

    def tensors(self, ell_factor: bool, units: str) -> Spectra:
        """The part of that which is not in its ``lensed_scal_Cl``."""
        code = self._code.get_provider()
        scalar = code.get_lensed_scal_Cl(ell_factor=ell_factor, units=units)
        return tensors_of(self.code_cl(ell_factor, units), scalar)

    def requirements_to_pass_on(self, product: str, request: dict[str, int]) -> list[Any]:
        """What to ask of Cobaya, for `code_cl` or `tensors` to hold these spectra."""
        return [(product, request)]

    def code_potential(self, ell_factor: bool) -> Array | None:
        """The code's pp exactly as it returns it, if the code is camb or classy, unmodified."""
        return None

    def accuracy(self) -> dict[str, Any]:
        """CAMB's precision settings for fiducial spectra that match the run's, if it has any."""
        return {}

    def fiducial_lmax(self, needs: Needs) -> int:
        """The range of fiducial spectra that match the run's."""
        return theory_code_lmax(needs.names, needs.lmax)

    def start(self, needs: Needs, log: logging.Logger) -> None:
        """Check the code's settings and get ready, once the requirements are settled."""
        self._needs = needs
        self._points.clear()

    def point(self) -> Point:
        """The current point. It is not read again if only our own parameters have changed."""
        states = [getter.code.current_state for getter in self._getters.values()]
        for known, point in self._points:
            if all(old is new for old, new in zip(known, states, strict=True)):
                return point
        self._points.appendleft((states, self._read()))
        return self._points[0][1]

    #: The products that are read, which `start` sets.
    _getters: dict[str, Getter]

    @abstractmethod
    def _read(self) -> Point: ...

    def _point_from_lensed(self, lensed: SpectrumSet, pp: Array, model: Sky, ratio: float) -> Point:
        """The point whose unlensed spectra are found by delensing the lensed ones."""
        needs = self._needs
        pp = continued_potential(pp, model)
        found = FromLensed(lensed, pp, model, needs.lmax + THEORY_CODE_MARGIN, needs.smooth)
        if needs.uses_lensed and needs.uses_unlensed and needs.lmax > LAST_DELENSED:
            warn(
                "unlensed spectra from the model",
                f"Above ℓ={LAST_DELENSED}, lensed spectra alone do not fix the unlensed ones, so "
                "these are the fiducial model's, scaled to match. Lower lmax, or use a code that "
                "gives unlensed_Cl.",
            )
        if needs.uses_lensed:
            return self._with_lensed_filled(Point(*found.solved(), pp, ratio))

        def lens(unlensed: SpectrumSet) -> SpectrumSet:
            # A cache changes the result within the tolerance, so use one if the chain's steps will.
            cache: TransformCache | None = {} if needs.lenses_repeatedly else None
            point = Point(lensed, unlensed, pp, ratio)
            return point.lensed_by_us(needs.names, needs.lmax, needs.smooth, cache)

        continued, unlensed, offset = found.with_offset(lens)
        return Point(continued, unlensed, pp, ratio, offset)

    def _with_lensed_filled(self, point: Point) -> Point:
        """The point with our own lensing for whatever its lensed spectra lack, up to the margin."""
        needs = self._needs
        lmax = self._needs.lmax + THEORY_CODE_MARGIN
        if all(len(point.lensed.get(name, ())) > lmax for name in needs.names):
            return point
        ours = point.lensed_by_us(needs.names, lmax, needs.smooth)
        return replace(point, lensed=point.lensed.followed_by(ours))
