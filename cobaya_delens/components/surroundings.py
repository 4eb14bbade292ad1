"""The rest of the run, as far as it must be known before Cobaya settles the requirements.

Cobaya has no optional requirement, and hands a component the model only afterwards. But it is the
model that asks for the requirements, so it can be found among the callers.
"""

import inspect
from collections.abc import Iterator, Mapping
from types import FrameType
from typing import Any

from cobaya.model import Model
from cobaya.tools import str_to_list

from ..errors import InputError


def callers() -> Iterator[FrameType]:
    """The frames of the calls that led here, the nearest first."""
    frame = inspect.currentframe()
    while frame := frame and frame.f_back:
        yield frame


def calling_model(component: Any) -> Model:
    """The model that is setting ``component`` up."""
    for frame in callers():
        if isinstance(model := frame.f_locals.get("self"), Model) and component in model.components:
            return model
    raise InputError(f"{component} works only inside a model. Use cobaya.get_model or cobaya-run.")


def supplier(model: Model, product: str) -> Any:
    """The component, our own theories aside, that is to supply a product; None if there is none."""
    able = [
        component
        for component in model.components
        if not hasattr(component, "reads_spectra")
        and product in (*component.get_can_provide(), *component.get_can_provide_methods())
    ]
    return next((c for c in able if is_named_for(c, product)), able[0] if able else None)


def is_named_for(component: Any, product: str) -> bool:
    """Whether the user chose this component for the product, with the option ``provides``."""
    return product in str_to_list(getattr(component, "provides", []))


def amended_theories() -> Mapping[str, Any]:
    """While `post` adds the defaults to its ``add`` block, the chain's own theories, else none."""
    is_adding = False
    for frame in callers():
        name = frame.f_globals["__name__"], frame.f_code.co_name
        if name == ("cobaya.input", "update_info"):
            is_adding = not frame.f_locals.get("add_aggr_chi2", True)
        elif name == ("cobaya.post", "post") and is_adding:
            return frame.f_locals.get("info_in", {}).get("theory") or {}
    return {}


def likelihood_blocks() -> Mapping[str, Any]:
    """The user's likelihood blocks while Cobaya adds the defaults to its input, else none."""
    for frame in callers():
        if frame.f_code.co_name == "update_info" and frame.f_globals["__name__"] == "cobaya.input":
            blocks = frame.f_locals.get("info", {}).get("likelihood")
            return blocks if isinstance(blocks, Mapping) else {}
    return {}
