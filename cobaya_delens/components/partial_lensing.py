"""`PartialLensing`: spectra lensed by any potential, or by what delensing maps leaves of it."""

import math
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..base import checks
from ..base.channels import sources_of
from ..base.margins import lensing_range
from ..base.types import CMB_SPECTRA, LMIN, Array, Arrays, Spectra
from ..errors import InputError
from ..instruments.tracers import Matter
from ..maps.cases import Maps, Request, ResidualLensing, SurveyDelensing, maps_by_case, noise_curve
from ..maps.survey import Survey
from ..models.extension import extend_spectra
from ..models.free_potential import FreePotential
from ..models.matter import stored_matter
from ..models.model_files import model_from_files
from . import BIBTEX_FILE
from .sources.base import Needs, Point
from .support.errors import stops_on_bad_input
from .support.provider import requirements_of
from .support.serving import CODE_CL, LENSED_KEYS, serves_cl, split_request, with_passed_on
from .support.theory import SpectraTheory, checked_amplitude, scaled_potential

#: The last ℓ that is wanted of each spectrum.
Ends = Mapping[str, int]


class PartialLensing(SpectraTheory):
    r"""
    CMB spectra lensed by a free or a residual potential \cite{Pal:2013delens,Challinor:2005jy}.
    """

    bibtex_file = BIBTEX_FILE
    _later_options = (
        *("potential", "potential_convention", "nodes", "fiducial", "survey"),
        *("cache", "cache_dir", "cache_size_gb"),
    )

    nodes: list | None
    efficiency: str | float | list | None
    noise: str | list | None
    noise_column: int | None
    noise_convention: str | None
    survey: dict | str | None

    @classmethod
    def get_modified_defaults(
        cls, defaults: dict[str, Any], input_options: Any = None
    ) -> dict[str, Any]:
        """Add the potential at each node to the chain."""
        defaults = super().get_modified_defaults(defaults, input_options)
        nodes = (input_options or {}).get("nodes")
        if isinstance(nodes, Sequence | np.ndarray) and not isinstance(nodes, str) and len(nodes):
            labels = [rf"D^{{\phi\phi}}_{{{node}}}" for node in nodes]
            derived = {f"pp_{i}": {"derived": True, "latex": text} for i, text in enumerate(labels)}
            defaults["params"] = {**derived, **(defaults.get("params") or {})}
        return defaults

    @stops_on_bad_input
    def initialize(self) -> None:
        super().initialize()
        survey = None if self.survey is None else Survey.from_options(self.survey)
        self.delensing_survey = survey
        #: The lensed, delensed and unlensed maps, and which of them the run is given.
        self.maps = maps_by_case(self._delensed_maps(survey))
        self.case = "lensed" if survey and not survey.delens else "delensed"
        self._passed_on: set[str] = set()
        self._free = FreePotential(self.nodes)
        self.node_names = [f"lnA_phi_{index}" for index in range(len(self._free.nodes))]

    def _delensed_maps(self, survey: Survey | None) -> Maps:
        if survey and (self.efficiency is not None or self.noise is not None):
            raise InputError("survey, efficiency and noise each fix what is delensed; give one.")
        noise = noise_curve(self.noise, self.noise_column, self.noise_convention)
        if survey is None:
            return ResidualLensing(self.efficiency, noise)
        return self.survey_delensing(survey)

    def survey_delensing(self, survey: Survey) -> SurveyDelensing:
        """The delensed maps of a survey, whose noise is that of this theory's fiducial."""
        if self.sky != "full":
            raise InputError("A survey is delensed on the full sky. Remove the option sky.")
        return SurveyDelensing(survey, self._fiducial_sky, self._matter, self.stored)

    def _matter(self) -> Matter:
        return stored_matter(self.fiducial, self._disk)

    def stored(self, description: dict[str, Any], build: Callable[[], Arrays]) -> Arrays:
        """The arrays that ``build`` makes, through the disk cache if that is on."""
        return self._disk.fetch(description, build) if self._disk else build()

    def _parameter_defaults(self) -> dict[str, float]:
        return {"A_lens": 1.0, "A_phi": 1.0, **dict.fromkeys(self.node_names, 0.0)}

    @stops_on_bad_input
    def initialize_with_params(self) -> None:
        super().initialize_with_params()
        named = (*self._model.input_params, *self._model.derived_params)
        given = {name for name in named if re.fullmatch(r"lnA_phi_\d+", name)}
        given.update(name for name in self.node_names if name in self._parameters)
        if given != set(self.node_names):
            raise InputError(
                f"There are {len(self.node_names)} nodes, and the run has the parameters "
                f"{sorted(given)}. Give one for each of the option nodes, from lnA_phi_0 on; a "
                "value of 0 leaves the potential as it is."
            )

    @property
    def _lenses_repeatedly(self) -> bool:
        """Whether a chain will take many steps in the potential alone, for each cosmology."""
        is_sampled = self._parameters.fixed.keys() != self._parameter_defaults().keys()
        return is_sampled and self._source.is_boltzmann_code

    def _needs(self) -> Needs:
        lmax = max(self.lmax, math.ceil(max(self._free.nodes, default=0)))
        needs = replace(super()._needs(), lmax=lmax, lenses_repeatedly=self._lenses_repeatedly)
        if self.is_fixed:
            needs.required_lmax.pop("pp", None)
        return needs

    def get_can_provide_methods(self) -> dict[str, Any]:
        """``Cl`` only with ``provides: [Cl]``, or Cobaya would find two suppliers of it."""
        methods = super().get_can_provide_methods()
        return {key: method for key, method in methods.items() if key != "Cl" or serves_cl(self)}

    @stops_on_bad_input
    def must_provide(self, **requirements: Any) -> list[tuple[str, Any]]:
        super().must_provide(**requirements)
        passed_on: dict[str, Any] = {}
        if "Cl" in requirements:
            ours, passed_on = split_request(requirements["Cl"])
            self._add_request("Cl", ours, ("pp",))
            self._passed_on.update(passed_on)
            if self._source.is_boltzmann_code:
                # camb returns these whatever is asked, and some likelihoods rely on that.
                self._names.update(CMB_SPECTRA)
                self._required_lmax.setdefault("pp", LMIN)
        if "partially_lensed_Cl" in requirements:
            self._add_request("partially_lensed_Cl", requirements["partially_lensed_Cl"], ("pp",))
        self.lmax = self.lmax or LMIN
        return [*self._requirements().items(), *([(CODE_CL, passed_on)] if passed_on else [])]

    def _start(self) -> None:
        for name in ("A_lens", "A_phi"):
            self._parameters.check_amplitude(name)
        self._fixed_potential = self._read_potential() if self.is_fixed else None
        _ = self.maps[self.case].reconstruction  # an error in it must stop the run now
        self._changes_potential = (
            self.is_fixed or bool(self.node_names) or self._parameters.fixed.get("A_phi") != 1
        )
        if serves_cl(self):
            self._check_products_of_code()
        elif self._changes_potential:
            self._warn_of_other_potentials()

    def _read_potential(self) -> Array:
        if self.potential == "fiducial":
            return self._fiducial_sky().unlensed["pp"]
        # No tail is needed, so an empty fiducial model saves a run of CAMB.
        model = model_from_files(self.potential, self.potential_convention, None, self.lmax, dict)
        pp = model["pp"]
        return extend_spectra({"pp": pp}, max(len(pp) - 1, lensing_range(self._needs().lmax)))["pp"]

    def _check_products_of_code(self) -> None:
        """Refuse or warn of requests for products that still hold the code's own lensing."""
        for other in self._model.components:
            asked = {product for product, _ in requirements_of(other)}
            if "lensed_scal_Cl" in asked:
                raise InputError(
                    f"{other.get_name()} takes lensed_scal_Cl, which provides: [Cl] does not "
                    "change. Remove provides, and wrap each likelihood in cobaya_delens.Feed."
                )
            for product in sorted(asked & {"CAMBdata", "source_Cl"}):
                self.log.warning(
                    "%s takes %s, whose lensing is the Boltzmann code's own. Only Cl is ours.",
                    other.get_name(),
                    product,
                )

    def _warn_of_other_potentials(self) -> None:
        for other in self._model.components:
            for product, options in requirements_of(other):
                is_spectra = product in ("Cl", "lensed_scal_Cl", "unlensed_Cl")
                if is_spectra and "pp" in {str(key).lower() for key in options or ()}:
                    self.log.warning(
                        "%s takes pp from the theory code, and so does not see A_phi, nodes or "
                        "potential. Give PartialLensing provides: [Cl], or wrap that likelihood in "
                        "cobaya_delens.Feed with spectra: partially_lensed_Cl.",
                        other.get_name(),
                    )

    def _free_arguments(self, of_code: Array, values: Mapping[str, float]) -> tuple[Any, ...]:
        base = of_code if self._fixed_potential is None else self._fixed_potential
        logs = [checks.checked_number(float(values[n]), n, -math.inf) for n in self.node_names]
        return base, checked_amplitude(values, "A_phi"), logs

    def mock_potential(self, of_code: Array) -> Array:
        """The sky's raw pp for a mock whose cosmology has the potential ``of_code``.

        Parameters that the run fixes have their values, and the others change nothing.
        """
        # Forecast starts before this theory does, so `_start` has not read the potential yet.
        self._fixed_potential = self._read_potential() if self.is_fixed else None
        values = {**self._parameter_defaults(), **self._parameters.fixed}
        return self._free.apply(*self._free_arguments(of_code, values))

    def mock_spectra(self, point: Point, amplitude: float, maps: Maps, ends: Ends) -> Spectra:
        """A mock's raw C_ℓ and pp, for a `true_point` with A_lens = ``amplitude``."""
        pp = self.mock_potential(point.pp)
        return {"pp": pp, **self._lens(point, scaled_potential(pp, amplitude), maps, ends)}

    def current_spectra(self, maps: Maps, ends: Ends) -> Spectra:
        """The current point's raw C_ℓ in FIRAS μK² and its pp, for any kind of maps."""
        values, point = self._parameters.values(self.provider), self._source.point()
        pp = self._free.apply(*self._free_arguments(point.pp, values))
        smoothing = scaled_potential(pp, checked_amplitude(values, "A_lens"))
        return {"pp": pp, **self._lens(point, smoothing, maps, ends)}

    def _lens(self, point: Point, pp: Array, maps: Maps, ends: Ends) -> Spectra:
        """The CMB spectra among ``ends``, all up to the highest of them."""
        ends = {name: last for name, last in ends.items() if name != "pp"}
        if not ends:
            return {}
        names, lmax = tuple(sorted({s for n in ends for s in sources_of(n)})), max(ends.values())
        caches = point.caches_of_maps.setdefault((maps, names), {})
        request = Request(
            names, lmax, self.sky, self.smooth, caches if self._lenses_repeatedly else None
        )
        lensed = maps.lens(point.unlensed, pp, request)
        return {n: lensed[n] + point.offset.get(n, 0 * lensed[n])[: lmax + 1] for n in names}

    def _compute(self, point: Point, values: dict[str, float], state: dict[str, Any]) -> Spectra:
        arguments = self._free_arguments(point.pp, values)
        pp = self._free.apply(*arguments)
        if state["derived"] is not None:
            at_nodes = self._free.at_nodes(*arguments)
            state["derived"].update({f"pp_{i}": float(value) for i, value in enumerate(at_nodes)})
        smoothing = scaled_potential(pp, checked_amplitude(values, "A_lens"))
        ends = dict.fromkeys(self._names, self.lmax)
        spectra = self._lens(point, smoothing, self.maps[self.case], ends)
        if self._names:
            self._check_code_once(point, "A_lens = 1 does not give its Cl")
        return {**spectra, "pp": pp} if "pp" in self._required_lmax else spectra

    def get_partially_lensed_Cl(
        self, ell_factor: bool = False, units: str = "FIRASmuK2"
    ) -> Spectra:
        """The partially lensed spectra, indexed by ℓ from 0, with the arguments of ``get_Cl``.

        ``pp``, if it was asked for, is the sky's potential: before A_lens and before delensing.
        """
        spectra = self._spectra(ell_factor, units)
        # If nothing changes the potential, likelihoods get exactly the code's own numbers.
        if "pp" in spectra and not self._changes_potential:
            of_code = self._source.code_potential(ell_factor)
            spectra["pp"] = spectra["pp"] if of_code is None else of_code[: self.lmax + 1]
        return spectra

    def get_Cl(self, ell_factor: bool = False, units: str = "FIRASmuK2") -> Spectra:
        """`get_partially_lensed_Cl`, with the code's spectra that lensing does not change."""
        spectra = self.get_partially_lensed_Cl(ell_factor, units)
        if not self._passed_on:
            return spectra
        code = self._source.code_cl(ell_factor, units)
        return with_passed_on(spectra, code, code.keys() - {"ell", *LENSED_KEYS})
