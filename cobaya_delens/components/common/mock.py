"""The sky of a mock, from the run's own theory code at the true point."""

import logging
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

from cobaya.model import Model

from ...base.spectra import Sky, SpectrumSet
from ...errors import warnings_to
from ..sources import Source
from ..sources.base import Needs, Point
from .fiducial_names import in_cambs_names
from .true_parameters import TrueParameters
from .truth import Truth

Kind = TypeVar("Kind")


@dataclass(frozen=True, eq=False)
class Mock(Generic[Kind]):
    """A mock's ``sky``, and the ``parameters`` that give it.

    ``cosmology`` is as much of the fiducial as `camb_sky` takes. ``corrections`` has, for each
    release that made another mock, what has changed since.
    """

    sky: Kind
    parameters: TrueParameters
    cosmology: dict[str, Any]
    corrections: dict[str, str]


def mock_point(
    model: Model,
    theory: Any,
    fiducial: Any,
    own_values: Mapping[str, float],
    needs: Needs,
    run_camb: Callable[[Any], Sky],
) -> Mock[Point]:
    """What ``theory``, with these ``needs``, reads from the run's code at the ``fiducial``.

    ``own_values`` are the true values of the theory's own parameters. ``run_camb`` gives a
    cosmology that the run's code cannot reach.
    """
    truth = Truth(model, theory, fiducial, own_values)
    truth.report(theory.log)
    if cause := truth.out_of_reach():
        theory.log.warning("%s, so the mock is made with CAMB, and χ² is not 0 at best.", cause)
        sky = run_camb(in_cambs_names(fiducial))
        point = Point(
            SpectrumSet.of(sky.lensed), SpectrumSet.of(sky.unlensed), sky.unlensed["pp"], 1
        )
        return Mock(point, truth.parameters, truth.for_plain_camb(), {})
    sources: list[Source] = []

    def start_source(twin: Model) -> None:
        sources.append(theory.source_in(twin))
        sources[0].start(needs, logging.Logger("silent", logging.CRITICAL))

    truth.evaluate(start_source)
    with warnings_to(lambda _: None):  # the run's first point gives the same ones
        point = sources[0].point()
    return Mock(point, truth.parameters, truth.for_plain_camb(), truth.corrections())
