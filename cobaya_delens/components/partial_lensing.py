"""`PartialLensing`: spectra lensed by any potential, or by what delensing maps leaves of it."""

import math
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..base import checks
from ..base.margins import lensing_range
from ..base.types import CMB_SPECTRA, LMIN, Array, Arrays, Spectra
from ..errors import InputError
from ..instruments.tracers import Matter
from ..maps.cases import Delensing, ResidualLensing, SurveyDelensing, noise_curve
from ..maps.sky import SkyToLens
from ..maps.survey import Survey
from ..models.extension import extend_spectra
from ..models.free_potential import FreePotential
from ..models.matter import stored_matter
from ..models.matter_potential import PowerChanges
from ..models.model_files import model_from_files
from . import BIBTEX_FILE
from .common.mock import Mock
from .common.theory import SpectraTheory, checked_amplitude
from .sources import choose_matter_source
from .sources.base import Needs, Point, Source
from .sources.surrogate import StandsInForCode
from .support import serving
from .support.cobaya_internals import calling_model
from .support.errors import stops_on_bad_input
from .support.parameters import is_unused
from .support.provider import requirements_of
from .support.resume import FOREGROUNDS_CORRECTED
from .support.setups import LensingSetup


class PartialLensing(SpectraTheory):
    r"""
    CMB spectra lensed by a free or a residual potential \cite{Pal:2013delens,Challinor:2005jy}.
    """

    bibtex_file = BIBTEX_FILE
    _later_options = (
        *("potential", "potential_convention", "nodes", "fiducial", "survey"),
        *("cache", "cache_dir", "cache_size_gb", "k_nodes", "z_nodes"),
    )

    nodes: list | None
    k_nodes: list | None
    z_nodes: list | None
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
        self._delensing = self._own_delensing()
        self._fixed_potentials: dict[tuple[int, int], Array] = {}
        self._passed_on: set[str] = set()
        self._free = FreePotential(self.nodes)
        self.node_names = [f"lnA_phi_{index}" for index in range(len(self._free.nodes))]
        self._surrogate: Any = None
        self._power_changes = PowerChanges(self.k_nodes, self.z_nodes)
        for option in ("k_nodes", "z_nodes"):
            if getattr(self, option) is not None and not self._is_from_matter:
                raise InputError(f"{option} changes the matter power. Set potential: matter.")

    @property
    def _is_from_matter(self) -> bool:
        """A surrogate holds the potential that the matter power gave, with any changes to that."""
        return self.potential == "matter" and self._surrogate is None

    @property
    def is_fixed(self) -> bool:
        return super().is_fixed and self.potential != "matter"

    @stops_on_bad_input
    def get_can_support_params(self) -> list[str]:
        code = serving.supplier(calling_model(self), "Cl")
        if self.potential == "matter" and isinstance(code, StandsInForCode):
            self._surrogate = code
            if code.stored.code.matter != self._nodes_of_matter():
                raise InputError(
                    f"{code.file} was not made with potential: matter and these k_nodes and "
                    "z_nodes. Use the options of its fit, or run `cobaya-delens fit` again."
                )
        return super().get_can_support_params()

    def _nodes_of_matter(self) -> dict[str, Any]:
        changes = self._power_changes
        return {"k_nodes": changes.k_nodes.tolist(), "z_nodes": changes.z_nodes.tolist()}

    def source_in(self, model: Any) -> Source:
        return choose_matter_source(model) if self._is_from_matter else super().source_in(model)

    def _own_delensing(self) -> Delensing:
        survey = None if self.survey is None else Survey.from_options(self.survey)
        if survey and (self.efficiency is not None or self.noise is not None):
            raise InputError("survey, efficiency and noise each fix what is delensed; give one.")
        noise = noise_curve(self.noise, self.noise_column, self.noise_convention)
        if survey is None:
            return Delensing.of(ResidualLensing(self.efficiency, noise))
        return self._delensing_by(survey)

    def _delensing_by(self, survey: Survey) -> Delensing:
        """That of a survey, whose reconstruction noise is that of this theory's fiducial."""
        if self.sky != "full":
            raise InputError("A survey is delensed on the full sky. Remove the option sky.")
        return Delensing.of(SurveyDelensing(survey, self._fiducial_sky, self._matter, self.stored))

    def _matter(self) -> Matter:
        return stored_matter(self.fiducial, self._disk)

    def stored(self, description: dict[str, Any], build: Callable[[], Arrays]) -> Arrays:
        """The arrays that ``build`` makes, through the disk cache if that is on."""
        return self._disk.fetch(description, build) if self._disk else build()

    def _parameter_defaults(self) -> dict[str, float]:
        of_matter = self._power_changes.defaults if self._is_from_matter else {}
        return {"A_lens": 1.0, "A_phi": 1.0, **dict.fromkeys(self.node_names, 0.0), **of_matter}

    @stops_on_bad_input
    def initialize_with_params(self) -> None:
        super().initialize_with_params()
        self._check_one_for_each_node("nodes", "lnA_phi", self.node_names)
        if self._is_from_matter:
            self._check_one_for_each_node("k_nodes", "lnA_k", self._power_changes.k_names)
            self._check_one_for_each_node("z_nodes", "lnA_z", self._power_changes.z_names)
        for name in () if self._is_from_matter else self._model.input_params:
            if re.fullmatch(r"A_mod|lnA_[kz]_\d+", name) and is_unused(self._model, name):
                remedy = "Fit again with it" if self._surrogate else "Set potential: matter"
                raise InputError(f"{name} changes the matter power. {remedy}.")

    def _check_one_for_each_node(self, option: str, prefix: str, expected: list[str]) -> None:
        named = (*self._model.input_params, *self._model.derived_params)
        given = {name for name in named if re.fullmatch(rf"{prefix}_\d+", name)}
        given.update(name for name in expected if name in self._parameters)
        if given != set(expected):
            raise InputError(
                f"There are {len(expected)} {option}, and the run has the parameters "
                f"{sorted(given)}. Give one for each of the option {option}, from {prefix}_0 on; a "
                "value of 0 leaves the potential as it is."
            )

    @property
    def _lenses_repeatedly(self) -> bool:
        """Whether a chain will take many steps in the potential alone, for each cosmology."""
        is_sampled = self._parameters.fixed.keys() != self._parameter_defaults().keys()
        return is_sampled and self._source.is_slow

    def _needs(self) -> Needs:
        lmax = max(self.lmax, math.ceil(max(self._free.nodes, default=0)))
        needs = replace(super()._needs(), lmax=lmax, lenses_repeatedly=self._lenses_repeatedly)
        if self.is_fixed:
            needs.required_lmax.pop("pp", None)
        return needs

    def get_can_provide_methods(self) -> dict[str, Any]:
        """``Cl`` only with ``provides: [Cl]``, or Cobaya would find two suppliers of it."""
        served = {"Cl", *self._served} if serving.serves_cl(self) else set()
        withheld = {*serving.PRODUCT_OF_ALIAS.values()} - served
        return {k: m for k, m in super().get_can_provide_methods().items() if k not in withheld}

    @stops_on_bad_input
    def must_provide(self, **requirements: Any) -> list[tuple[str, Any]]:
        super().must_provide(**requirements)
        of_code: list[tuple[str, Any]] = []
        for product in requirements.keys() & serving.PRODUCT_OF_ALIAS.values():
            ours, passed_on = serving.split_request(requirements[product])
            ours = ours or {"tt": max(passed_on.values(), default=LMIN)}
            self._add_request(product, {**ours, serving.AS_CL: True}, ("pp",))
            self._passed_on.update(passed_on)
            if self._source.is_boltzmann_code:
                # Every likelihood gets these spectra, so the code must go far enough for all.
                self._names.update(CMB_SPECTRA)
            if passed_on:
                of_code += self._source.requirements_to_pass_on(serving.CODE_CL, passed_on)
            if product == "lensed_scal_Cl":
                request = {"tt": self.lmax}
                of_code += self._source.requirements_to_pass_on(serving.CODE_SCALAR_CL, request)
        if "partially_lensed_Cl" in requirements:
            self._add_request("partially_lensed_Cl", requirements["partially_lensed_Cl"], ("pp",))
        self.lmax = self.lmax or LMIN
        return [*self._requirements().items(), *of_code]

    def _start(self) -> None:
        for name in ("A_lens", "A_phi"):
            self._parameters.check_amplitude(name)
        # An error in the potential or in the reconstruction must stop the run now.
        if self.is_fixed:
            self._fixed_potential(self.lmax)
        _ = self._delensing.maps[self._delensing.case].reconstruction
        if (survey := self._delensing.survey) and survey.maps.with_foregrounds:
            self.warn_if_resumed_from("1.2.0", FOREGROUNDS_CORRECTED)
        self._changes_potential = (
            self.is_fixed or bool(self.node_names) or self._parameters.fixed.get("A_phi") != 1
        )
        if self._changes_matter:
            self._changes_potential = True
            self._warn_of_other_matter()
        if serving.serves_cl(self) or self._is_from_matter:
            self._check_products_of_code()
        if not serving.serves_cl(self) and self._changes_potential:
            self._warn_of_other_potentials()

    def _fixed_potential(self, lmax: int) -> Array:
        """The raw pp of the option ``potential``, as far as spectra up to ``lmax`` need it."""
        reach = lensing_range(max(lmax, self.lmax, math.ceil(max(self._free.nodes, default=0))))
        key = reach, self._requests_so_far()
        if key not in self._fixed_potentials:
            self._fixed_potentials[key] = self._read_potential(reach)
        return self._fixed_potentials[key]

    def _read_potential(self, reach: int) -> Array:
        if self.potential == "fiducial":
            return self._fiducial_sky().unlensed["pp"]
        # No tail is needed, so an empty fiducial model saves a run of CAMB.
        model = model_from_files(self.potential, self.potential_convention, None, self.lmax, dict)
        return extend_spectra({"pp": model["pp"]}, max(len(model["pp"]) - 1, reach))["pp"]

    def _check_products_of_code(self) -> None:
        """Warn of requests for products that still hold the code's own lensing."""
        for other in self._model.components:
            asked = {product for product, _ in requirements_of(other)}
            for product in sorted(asked & {"CAMBdata", "source_Cl"}):
                self.log.warning(
                    "%s takes %s, whose lensing is the Boltzmann code's own. Only Cl is ours.",
                    other.get_name(),
                    product,
                )

    @property
    def _changes_matter(self) -> bool:
        defaults = self._power_changes.defaults if self._is_from_matter else {}
        return any(self._parameters.fixed.get(name) != value for name, value in defaults.items())

    def _warn_of_other_matter(self) -> None:
        for other in self._model.components:
            if {"Pk_grid", "Pk_interpolator"} & {product for product, _ in requirements_of(other)}:
                self.log.warning(
                    "%s takes the matter power from the theory code, and so does not see A_mod, "
                    "k_nodes or z_nodes. They change only the lensing of the CMB.",
                    other.get_name(),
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

    def _free_arguments(self, point: Point, values: Mapping[str, float]) -> tuple[Any, ...]:
        base = point.pp
        if self.is_fixed:
            base = self._fixed_potential(self._last_served(point))
        elif point.matter is not None and self._changes_matter:
            base = point.matter.potential(self._power_changes, values)
        logs = [checks.checked_number(float(values[n]), n, -math.inf) for n in self.node_names]
        return base, checked_amplitude(values, "A_phi"), logs

    def _sky_to_lens(self, point: Point, values: Mapping[str, float]) -> SkyToLens:
        return SkyToLens(
            point.unlensed,
            self._free.apply(*self._free_arguments(point, values)),
            checked_amplitude(values, "A_lens"),
            point.offset,
            self.sky,
            self.smooth,
            point.caches_of_maps if self._lenses_repeatedly else None,
        )

    def _mock_sky(self, fiducial: Any, amplitude: float) -> Mock[SkyToLens]:
        """Our parameters that the run fixes have their values, and the rest do nothing."""
        mock: Mock[Any] = self._mock(fiducial, A_lens=amplitude)
        values = {**self._parameter_defaults(), **self._parameters.fixed, "A_lens": amplitude}
        return replace(mock, sky=self._sky_to_lens(mock.sky, values))

    def _compute(self, point: Point, values: dict[str, float], state: dict[str, Any]) -> Spectra:
        state["sky_to_lens"] = sky = self._sky_to_lens(point, values)
        if state["derived"] is not None and self.node_names:
            at_nodes = self._free.at_nodes(*self._free_arguments(point, values))
            state["derived"].update({f"pp_{i}": float(value) for i, value in enumerate(at_nodes)})
        ends = dict.fromkeys(self._names_served(point), self._last_served(point))
        spectra = sky.spectra(self._delensing.maps[self._delensing.case], ends)
        if self._names:
            self._check_code_once(point, "A_lens = 1 does not give its Cl")
        has_potential = self._stands_in_for_cl or "pp" in self._required_lmax
        return {name: values for name, values in spectra.items() if name != "pp" or has_potential}

    def code_outputs(self) -> Arrays:
        outputs = super().code_outputs()
        if outputs and self._changes_matter:
            values = self._parameters.values(self.provider)
            outputs["Cl/pp"] = self._free_arguments(self._source.point(), values)[0]
        if self._passed_on:
            code = self._source.code_cl(False, "FIRASmuK2")
            code = serving.with_passed_on({**code, "pp": outputs["Cl/pp"]}, code, self._passed_on)
            outputs.update({f"Cl/{key}": code[key] for key in self._passed_on & code.keys()})
        return outputs

    def parameters_of_code(self) -> list[str]:
        return list(self._power_changes.defaults) if self._is_from_matter else []

    def matter_options(self) -> dict[str, Any] | None:
        return self._nodes_of_matter() if self._is_from_matter else None

    def get_lensing_setup(self) -> LensingSetup:
        """For `Forecast`: how maps are delensed here, and how to make a mock."""
        return LensingSetup(
            self._delensing,
            self.survey,
            self.fiducial,
            self._delensing_by,
            self._mock_sky,
            self.stored,
        )

    def get_sky_to_lens(self) -> SkyToLens:
        """For `Forecast`: the current point's sky, which each patch observes in its own maps."""
        return self.current_state["sky_to_lens"]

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
            spectra["pp"] = spectra["pp"] if of_code is None else of_code[: len(spectra["pp"])]
        return spectra

    def get_Cl(self, ell_factor: bool = False, units: str = "FIRASmuK2") -> Spectra:
        """`get_partially_lensed_Cl`, with the code's spectra that lensing does not change."""
        spectra = self.get_partially_lensed_Cl(ell_factor, units)
        if not self._passed_on:
            return spectra
        code = self._source.code_cl(ell_factor, units)
        return serving.with_passed_on(spectra, code, code.keys() - {"ell", *serving.LENSED_KEYS})

    def get_lensed_scal_Cl(self, ell_factor: bool = False, units: str = "FIRASmuK2") -> Spectra:
        """`get_Cl` without the Boltzmann code's tensors."""
        tensors = self._source.tensors(ell_factor, units)
        return serving.without_tensors(self.get_Cl(ell_factor, units), tensors)
