"""What our theories tell our likelihoods at the start of a run.

Each is a product of Cobaya's, so a likelihood gets it from its provider like any other.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from ...base.spectra import Sky
from ...base.types import Spectra, Store
from ...maps.cases import Delensing
from ...maps.survey import Survey


@dataclass(frozen=True, eq=False)
class LensingSetup:
    """The product ``lensing_setup`` of `PartialLensing`.

    ``delensing`` is that of its options, of which ``survey`` and ``fiducial`` are as the user wrote
    them. ``delensing_by`` gives that of another survey. ``mock(fiducial, A_lens)`` gives a `Mock`
    of a `SkyToLens`.
    """

    delensing: Delensing
    survey: Any
    fiducial: Any
    delensing_by: Callable[[Survey], Delensing]
    mock: Callable[[Any, float], Any]
    store: Store


@dataclass(frozen=True, eq=False)
class DelensingSetup:
    """The product ``delensing_setup`` of `Delens`, for delensing data as the theory is delensed.

    ``is_exact_theory`` says that the theory's own spectra are delensed, and by the exact solve.
    ``fixed_model`` has a fixed potential and its tail, or is None. ``fiducial_sky(cosmology)`` runs
    CAMB, and ``mock(cosmology)`` gives a `Mock` of a `Point` of the run's own code.
    """

    lmax: int
    sky: str
    fiducial: Any
    is_exact_theory: bool
    fixed_model: Spectra | None
    fiducial_sky: Callable[[Any], Sky]
    mock: Callable[[Any], Any]
