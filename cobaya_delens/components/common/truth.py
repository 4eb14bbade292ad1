"""The true point of a mock, in the parameters of the run's own model.

The option ``fiducial`` gives the parameters that it names. Everything else is the run's: its codes,
their arguments, and the parameters that it fixes.
"""

import copy
import logging
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from cobaya.model import Model

from ...models.cosmology import resolve_parameters
from ..support import cobaya_internals as internals
from . import fiducial_names as names
from .conversion import changes_of_camb, converted, to_convert
from .true_parameters import TrueParameters, solved_point
from .twin import codes_behind, codes_of, evaluated_twin, requests_of_run


class Truth:
    """The ``fiducial`` of a mock in the run ``model``, as ``component`` is to see it.

    ``own_values`` are the true values of any parameters that are not the theory codes'.
    """

    def __init__(
        self,
        model: Model,
        component: Any,
        fiducial: Any,
        own_values: Mapping[str, float] | None = None,
    ) -> None:
        self._model = model
        self._codes = codes_behind(model, component)
        self._parameterization = copy.deepcopy(model.parameterization)
        self._camb: Any = next(filter(internals.is_camb, codes_of(model)), None)
        self._classy = next(filter(internals.is_classy, codes_of(model)), None)
        fiducial = names.in_cambs_names(fiducial)
        self._cosmology = resolve_parameters(fiducial)
        changed = fiducial.keys() - {"base"} if isinstance(fiducial, Mapping) else set()
        self._changed = set(changed)
        #: The inputs that are left to the run: those that it fixes, or defines by a changed one.
        self._left_to_run = self._fixed_inputs()
        #: What the fiducial states, in CAMB's names. It overrides even what the run fixes.
        self._stated = self._stated_values()
        self._known = {**names.in_all_names(names.DEFAULTS), **(own_values or {})}
        self._known.update(self._in_names_of_run(self._stated))
        self._converted: dict[str, float] = {}
        for code in () if self.out_of_reach() else filter(None, (self._camb, self._classy)):
            self._convert_for(code)
        self.parameters = self._solved()

    def _fixed_inputs(self) -> set[str]:
        constants = self._parameterization.constant_params()
        # In `post`, a sampled parameter is a constant NaN.
        return {name for name, value in constants.items() if not np.any(value != value)}

    def _setting(self, code: Any, name: str) -> Any:
        """What the run fixes for a Boltzmann code, as an argument or a parameter; else None."""
        if code is None:
            return None
        arguments = internals.camb_physics(code) if code is self._camb else code.extra_args
        return {**self._parameterization.constant_params(), **arguments}.get(name)

    def _stated_values(self) -> dict[str, Any]:
        stated = dict(self._cosmology)
        # A pivot that the run chooses is where the named sets' As and ns are taken to be.
        pivot = self._setting(self._camb, "pivot_scalar")
        if not pivot or "pivot_scalar" in self._changed:
            stated.update(names.at_pivot(stated, pivot or names.DEFAULT_PIVOT))
        del stated["pivot_scalar"]
        # The fiducial may name a parameter that only serves to define others, which then follow it.
        dependents = self._parameterization.sampled_input_dependence()
        followers = {each for name in self._changed for each in dependents.get(name) or ()}
        followers -= names.in_all_names({n: stated[n] for n in self._changed & {*stated}}).keys()
        self._left_to_run |= followers
        stated = {n: x for n, x in stated.items() if not followers & {*names.in_all_names({n: x})}}
        for usual, alternatives in names.ALTERNATIVES.items():
            is_left = (
                usual not in self._changed and self._left_to_run & {*alternatives} & self._taken
            )
            if is_left or self._changed & {*alternatives}:
                stated.pop(usual, None)
        return stated

    @property
    def _taken(self) -> set[str]:
        """The parameters that any of the run's codes takes."""
        return {name for code in codes_of(self._model) for name in internals.all_input_params(code)}

    def _in_names_of_run(self, values: Mapping[str, Any]) -> dict[str, Any]:
        named = names.in_all_names(values)
        if "m_ncdm" in named and "m_ncdm" not in self._changed:
            # That is the mass of each species, of which there may be several.
            count = self._setting(self._classy, "deg_ncdm")
            named["m_ncdm"] /= float(count) if count and "," not in str(count) else 1.0
            if "m_ncdm" in self._left_to_run:
                del named["m_ncdm"]
        for name in internals.all_input_params(self._camb) if self._camb else ():
            if (cambs_name := self._camb.translate_param(name)) in named:
                named[name] = named[cambs_name]
        return named

    def _is_for_the_run(self, name: str) -> bool:
        """Whether a code takes this parameter of the fiducial, or the run defines others by it."""
        spellings = self._in_names_of_run({name: self._stated[name]}).keys()
        dependents = self._parameterization.sampled_input_dependence()
        return bool(spellings & self._taken or dependents.get(name))

    def out_of_reach(self) -> str | None:
        """Why the run's codes cannot give the fiducial, if so. Only CAMB can be given anything."""
        convertible = {*names.ALTERNATIVES, "zrei", "sigma8"} if self._classy else set()
        for name in sorted(self._changed & {*self._stated} - convertible):
            is_usual = self._stated[name] == names.DEFAULTS.get(name)
            if self._camb is None and not self._is_for_the_run(name) and not is_usual:
                return f"The run's theory code is not given {name}"
        return None

    def _inputs(self, point: Mapping[str, float]) -> dict[str, Any]:
        """The true value of each of the model's inputs, for the true sampled ``point``."""
        of_run = self._parameterization.to_input(dict(point))
        return {
            name: self._known[name] if self._is_overridden(name) else of_run[name]
            for name in self._model.input_params
        }

    def _is_overridden(self, name: str) -> bool:
        """Whether the mock takes an input from what is known, and not from the run's definition."""
        if name in self._converted or name in self._in_names_of_run(self._stated):
            return True
        return name in self._known and name not in self._left_to_run

    def _for_camb(self) -> dict[str, Any]:
        """What the fiducial states for CAMB, and that the run does not give it."""
        given = {*internals.all_input_params(self._camb), *internals.camb_physics(self._camb)}
        given = {self._camb.translate_param(name) for name in given}
        # What camb gets from another theory is left to that, unless the fiducial changes it.
        supplied = given | internals.required_params(self._camb)
        if internals.takes_primordial_power(self._camb):
            supplied |= {"As", "ns"}
        for usual in names.ALTERNATIVES:
            if supplied & names.names_that_fix(usual):
                supplied.add(usual)
        converted_away = {
            name
            for usual in names.ALTERNATIVES
            if names.names_that_fix(usual) & {*internals.all_input_params(self._camb)}
            for name in names.names_that_fix(usual)
        }
        return {
            name: value
            for name, value in self._stated.items()
            if name not in converted_away
            and (not self._is_for_the_run(name) if name in self._changed else name not in supplied)
        }

    def _changes(self) -> dict[Any, Any]:
        return {self._camb: changes_of_camb(self._camb, self._for_camb())} if self._camb else {}

    def _convert_for(self, code: Any) -> None:
        """Learn from a Boltzmann code the true values that only it knows, such as θ* or Y_He."""
        sampled = self._parameterization.sampled_params()
        unknown = [
            n for n in internals.all_input_params(code) if n in sampled and n not in self._known
        ]
        conversion = to_convert(code, self._stated, unknown)
        if conversion.wanted:
            inputs = self._inputs(self._solved().values)
            self._converted.update(
                converted(self._model, code, conversion, inputs, self._changes())
            )
            self._known.update(self._converted)

    def _solved(self) -> TrueParameters:
        point, unknown = solved_point(self._model, self._known, self._left_to_run)
        from_ref = [name for name in unknown if self._enters_the_mock(name)]
        return TrueParameters(point, tuple(unknown), tuple(from_ref))

    def _enters_the_mock(self, sampled: str) -> bool:
        reached = {sampled, *(self._parameterization.sampled_input_dependence()[sampled] or ())}
        taken = {name for code in self._codes for name in internals.all_input_params(code)}
        return any(not self._is_overridden(name) for name in reached & taken)

    def evaluate(self, prepare: Callable[[Model], None] = lambda _: None) -> Model:
        """Copies of the run's codes, evaluated at the truth. See `evaluated_twin`."""
        inputs = self._inputs(self.parameters.values)
        requests = requests_of_run(self._codes)
        return evaluated_twin(self._model, self._codes, inputs, self._changes(), requests, prepare)

    def report(self, log: logging.Logger) -> None:
        """Log the true values, and warn of what the user may not have meant."""
        if listing := self.parameters.listing():
            log.info("%s", listing)
        for caution in filter(None, (self.parameters.caution(), self.pivot_caution())):
            log.warning("%s", caution)

    def pivot_caution(self) -> str | None:
        """What to tell the user if the run's own pivot gives the named set's As another meaning."""
        own = self._cosmology["pivot_scalar"]
        stated = self._setting(self._camb, "pivot_scalar")
        if stated in (None, own) or self._changed & {"As", "sigma8", "pivot_scalar"}:
            return None
        return (
            f"The mock has As = {self._cosmology['As']:g} at the run's pivot of {stated:g}/Mpc, "
            f"but the fiducial cosmology has that at {own:g}/Mpc. For the same sky, give the "
            f"option fiducial As: {names.at_pivot(self._cosmology, stated)['As']:.4e}."
        )

    def for_plain_camb(self) -> dict[str, Any]:
        """The fiducial's cosmology for `camb_sky`, without what only the run's theories know."""
        import camb

        others = self._taken | {*self._parameterization.sampled_params(), "sigma8"}
        unknown = others - camb.get_valid_numerical_params()
        cosmology = {name: x for name, x in self._cosmology.items() if name not in unknown}
        if "sigma8" in self._changed and "As" in self._converted:
            cosmology.update(As=self._converted["As"], ns=self._stated["ns"])
            cosmology["pivot_scalar"] = (
                self._setting(self._camb, "pivot_scalar") or names.DEFAULT_PIVOT
            )
        return cosmology

    def corrections(self) -> dict[str, str]:
        """For each release whose mock was another one: what has changed since."""
        is_camb_alone = codes_of(self._model) == [self._camb]
        is_camb_alone = is_camb_alone and internals.has_cobayas_getters(self._camb)
        found = {}
        if not is_camb_alone or not self._is_the_fiducial_alone():
            found["1.1.0"] = "the mock is made with the run's own theory code and arguments"
        if is_camb_alone and internals.computes_matter_power(self._camb):
            found["1.2.0"] = "the mock is made at the precision that the matter power asks for"
        if self._camb and internals.required_params(self._camb) & self._stated.keys():
            found["1.2.0"] = "the mock takes from the run's other theories what they give camb"
        if self._camb and self._stated.get("r") and self._moves_pivot():
            found["1.2.0"] = "the mock's r is taken at the run's pivot"
        return found

    def _moves_pivot(self) -> bool:
        return "As" in self._stated and self._stated["As"] != self._cosmology["As"]

    def _is_the_fiducial_alone(self) -> bool:
        """Whether camb gets nothing at the truth that the fiducial does not state."""
        inputs = self._inputs(self.parameters.values)
        given = {name: inputs[name] for name in internals.all_input_params(self._camb)}
        given.update(internals.camb_physics(self._camb))
        is_precision = internals.is_precision_of_camb
        physics = {
            n: x for n, x in given.items() if not is_precision(n) and n not in self._converted
        }
        usual = {**names.DEFAULTS, **self._cosmology, **self._stated}
        return all(name in usual and np.all(usual[name] == x) for name, x in physics.items())
