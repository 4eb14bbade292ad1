"""A theory's own optional parameters, from wherever the run takes them."""

import inspect
import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any

from cobaya.likelihood import AbsorbUnusedParamsLikelihood
from cobaya.model import Model
from cobaya.tools import get_external_function

from ...base import checks
from ...errors import InputError
from .cobaya_internals import is_classy


class OwnParameters:
    """The values of ``theory``'s parameters. One that the run does not have takes its default.

    Cobaya passes a theory only the parameters that are inputs of the model. One that another
    component derives, or that is defined by a ``derived:`` function, has to be fetched.
    """

    def __init__(self, theory: Any, model: Model, defaults: Mapping[str, float]) -> None:
        self._theory = theory
        self._model = model
        self._defaults = dict(defaults)
        #: What must be required of the model, for the parameters that are not passed.
        self.required: set[str] = set()
        self._getters: dict[str, Callable[[Any], float]] = {}
        for name in defaults:
            if getter := self._getter(name):
                self._getters[name] = getter
            elif name in model.parameterization.dropped_param_set():
                theory.log.warning("%s has drop: True, so it does not act on the spectra.", name)
        constants = model.parameterization.constant_params()
        #: The values that are the same at every point. In `post`, a sampled one is a constant NaN.
        self.fixed = {
            name: constants[name] if name in self else default
            for name, default in defaults.items()
            if name not in self or not math.isnan(constants.get(name, math.nan))
        }

    def __contains__(self, name: str) -> bool:
        """Whether the run gives this parameter."""
        return name in self._getters

    def values(self, provider: Any) -> dict[str, float]:
        """All the parameters at the current point."""
        return {**self._defaults, **{name: get(provider) for name, get in self._getters.items()}}

    def check_amplitude(self, name: str) -> None:
        """Refuse a negative value or bound for a parameter that scales a power spectrum."""
        checks.checked_number(self.fixed.get(name, 1), name)
        prior = self._model.parameterization.sampled_params_info().get(name, {}).get("prior")
        lowest = prior.get("min") if isinstance(prior, Mapping) else prior and prior[0]
        if name in self and lowest is not None and lowest < 0:
            raise InputError(
                f"{name} scales a power spectrum, so its prior must start at 0 or above."
            )

    def refuse_shared(self, codes: Iterable[Any]) -> None:
        """Refuse a parameter that the code also takes, since it would then act twice."""
        for code in codes:
            if shared := sorted(self._getters.keys() & {*code.input_params}):
                raise InputError(
                    f"{code.get_name()} takes {shared[0]} too, so it would act on the spectra "
                    f"twice. Give the code's parameter another name, or remove "
                    f"{self._theory.get_name()}."
                )

    def _fetched(self, name: str) -> Callable[[Any], float]:
        if name not in self._theory.input_params:
            self.required.add(name)
        return lambda provider: provider.get_param(name)

    def _getter(self, name: str) -> Callable[[Any], float] | None:
        model = self._model
        if name in model.input_params:
            return self._fetched(name)
        # The run's own definition is what the chain records, even if a code has that name too.
        definition = model.parameterization.derived_params_info().get(name, {}).get("derived")
        if not isinstance(definition, str) and not callable(definition):
            others = (component for component in model.components if component is not self._theory)
            offered = {p for c in others for p in (*c.output_params, *c.get_can_provide_params())}
            return self._fetched(name) if name in offered else None
        if name in self._defaults and name in model.parameterization.dropped_param_set():
            return None
        function = get_external_function(definition)
        arguments = {key: self._getter(key) for key in inspect.getfullargspec(function).args}
        getters = {key: get for key, get in arguments.items() if get}
        if missing := sorted(arguments.keys() - getters.keys()):
            raise InputError(
                f"{name} is derived from {', '.join(missing)}, which no component is given. "
                f"Define {name} with value: in place of derived:."
            )
        return lambda provider: function(**{key: get(provider) for key, get in getters.items()})


def is_unused(model: Model, name: str) -> bool:
    """Whether an input parameter only goes to components that take whatever is left over."""
    takers = [each for each in model.components if name in each.input_params]
    is_taken = any(
        not isinstance(each, AbsorbUnusedParamsLikelihood) and not is_classy(each)
        for each in takers
    )
    defined = model.parameterization.input_dependencies.values()
    return not is_taken and name not in model.prior.external_dependence.union(*defined)
