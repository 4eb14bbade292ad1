"""Everything that relies on how Cobaya works inside, and not on its documented interface.

tests/components/support/test_cobaya_internals.py has a test for each function here, so a release
of Cobaya that breaks one is noticed at once.

Cobaya tells a component about the rest of the run only after the requirements are settled. Ours
depend on the run, so the first functions find it in the call stack.
"""

import copy
import inspect
import logging
from collections.abc import Callable, Collection, Iterator, Mapping
from types import FrameType
from typing import Any

from cobaya.model import Model

from ...errors import InputError

#: Where classy's state keeps the spectra that CLASS lensed.
_CLASS_INPUTS = "cobaya_delens_inputs"


def _callers() -> Iterator[FrameType]:
    """The frames of the calls that led here, the nearest first."""
    frame = inspect.currentframe()
    while frame := frame and frame.f_back:
        yield frame


def _variables_of(module: str, function: str) -> Mapping[str, Any]:
    """The local variables of the nearest call of that function; empty if it is not running."""
    for frame in _callers():
        if (frame.f_globals.get("__name__"), frame.f_code.co_name) == (module, function):
            return frame.f_locals
    return {}


def calling_model(component: Any) -> Model:
    """The model that is setting ``component`` up."""
    for frame in _callers():
        if isinstance(model := frame.f_locals.get("self"), Model) and component in model.components:
            return model
    raise InputError(f"{component} works only inside a model. Use cobaya.get_model or cobaya-run.")


def is_called_by_model() -> bool:
    """Whether the function that calls this one was itself called by Cobaya's model."""
    _, _, caller, *_ = _callers()
    return caller.f_globals.get("__name__") == "cobaya.model"


def _input_blocks(kind: str) -> Mapping[str, Any]:
    blocks = _variables_of("cobaya.input", "update_info").get("info", {}).get(kind)
    return blocks if isinstance(blocks, Mapping) else {}


def likelihood_blocks() -> Mapping[str, Any]:
    """The user's likelihood blocks while Cobaya adds the defaults to its input; else empty."""
    return _input_blocks("likelihood")


def theory_blocks() -> Mapping[str, Any]:
    """The user's theory blocks while Cobaya adds the defaults to its input; else empty."""
    return _input_blocks("theory")


def resumed_version(likelihood: Any) -> str | None:
    """The version of a likelihood in the chain that is being resumed, if one is."""
    output = _variables_of("cobaya.run", "run").get("out")
    if not output or not output.is_resuming():
        return None
    # Only the first MPI process has it. Asking for it in public would wait for the others.
    block = (vars(output).get("_old_updated_info") or {}).get("likelihood", {})
    return (
        str(block[name].get("version") or "1.0.0")
        if (name := likelihood.get_name()) in block
        else None
    )


def theories_of_reweighted_chain() -> Mapping[str, Any]:
    """The chain's theory blocks while `post` adds the defaults to its ``add`` block; else empty."""
    if _variables_of("cobaya.input", "update_info").get("add_aggr_chi2", True):
        return {}
    return _variables_of("cobaya.post", "post").get("info_in", {}).get("theory") or {}


def block_being_installed() -> Mapping[str, Any]:
    """The options of the component that `cobaya-install` is at, which it does not pass on."""
    return _variables_of("cobaya.install", "install").get("info") or {}


def may_change_on_resume(*options: str) -> Callable[[Any], Any]:
    """A class decorator: a chain resumes even if these options differ from the stored ones."""

    def decorate(component: Any) -> Any:
        component._at_resume_prefer_new = ["version", *options]  # noqa: SLF001
        return component

    return decorate


def helper_theories(code: Any) -> list[Any]:
    """The components that compute for ``code``, as camb.transfers does for camb."""
    return list(code._helpers.values())  # noqa: SLF001


def theory_providing(provider: Any, product: str) -> Any:
    """The theory that supplies ``product``, ready for a likelihood to use during its start-up."""
    theory = provider.requirement_providers[product]
    theory.provider = provider  # Cobaya gives it to theories only after the likelihoods
    return theory


def declare_dependence(model: Model, theory: Any, parameters: Collection[str]) -> None:
    """Register ``theory`` as depending on parameters that it gets indirectly.

    The sampler adds up the costs of the components that depend on a parameter, and fails on a
    parameter that has no cost.
    """
    inputs = model.parameterization.sampled_input_dependence()
    for name, components in model.sampled_dependence.items():
        if {name, *(inputs[name] or ())} & {*parameters} and theory not in components:
            components.append(theory)


def move_elapsed_time(source: Any, target: Any) -> None:
    """While Cobaya measures speeds, count the time so far of ``source``'s call as ``target``'s."""
    if source.timer and target.timer and target.timer.n:
        # Cobaya keeps the first call's time apart, and uses it only if there is no other.
        total = "time_sum" if source.timer.n else "_first_time"
        vars(target.timer)[total] += source.timer.time_from_start()
        source.timer.start()


def offer_under_alias(code: Any, product: str, alias: str) -> None:
    """Make one instance of a theory take requests for ``alias`` as requests for ``product``."""
    offered, must_provide = [*code.get_can_provide(), alias], code.must_provide
    code.get_can_provide = lambda: offered
    code.must_provide = lambda **asked: must_provide(
        **{product if name == alias else name: options for name, options in asked.items()}
    )


def accepts_request(code: Any, product: str, request: dict[str, int]) -> bool:
    """Whether a theory would accept a request. A copy is asked, since asking changes its state."""
    trial = copy.copy(code)
    for name, value in vars(code).items():
        if isinstance(value, dict | list | set):
            vars(trial)[name] = copy.copy(value)
    trial.log = logging.Logger("silent", logging.CRITICAL + 1)
    try:
        # Through the class, since `offer_under_alias` binds the instance's method to the original.
        type(code).must_provide(trial, **{product: dict(request)})
    except Exception:  # each code refuses with its own kind of error
        return False
    return True


def is_camb(code: Any) -> bool:
    """Whether this is Cobaya's camb, or a subclass."""
    return all(hasattr(code, name) for name in ("get_CAMBdata", "camb", "extra_attrs"))


def is_classy(code: Any) -> bool:
    """Whether this is Cobaya's classy, or a subclass."""
    return all(hasattr(code, name) for name in ("classy", "collectors", "extra_args"))


def has_cobayas_getters(code: Any) -> bool:
    """Whether camb or classy returns its spectra with Cobaya's own, unchanged methods."""
    is_patched = vars(code).keys() & {"get_Cl", "get_unlensed_Cl", "_get_Cl"}
    return type(code).__module__.startswith("cobaya.") and not is_patched


def camb_settings(code: Any) -> dict[str, Any]:
    """The user's settings of CAMB, and those that Cobaya added for the requirements."""
    # Cobaya applies extra_args last, so they take precedence.
    return {**code.nonlin_args, **code.extra_attrs, **code.extra_args}


def camb_physics(code: Any) -> dict[str, Any]:
    """The user's ``extra_args``, which Cobaya keeps in three places, and its lmax and kmax."""
    arguments = {**code.initial_power_args, **code.nonlin_args, **code.extra_args}
    return {name: value for name, value in arguments.items() if name != "redshifts"}


def forget_camb_transfers(code: Any) -> None:
    """Make camb compute its next new point from the start, even if only As, ns or r has changed."""
    for helper in helper_theories(code):
        helper._states.clear()  # noqa: SLF001


def takes_primordial_power(code: Any) -> bool:
    """Whether camb gets the primordial spectrum from another theory, and so has no As and ns."""
    return bool(code.external_primordial_pk)


def all_input_params(code: Any) -> list[str]:
    """The parameters of a theory and of its helpers."""
    return [name for each in (code, *helper_theories(code)) for name in each.input_params]


def lensed_requests(code: Any) -> dict[str, int] | None:
    """The last ℓ of each spectrum of ``Cl`` that camb is asked for.

    It is None if camb's lensing is needed in another way, or if the user's settings speak of it.
    """
    asked = code._must_provide  # noqa: SLF001
    settings = {"DoLensing", "max_eta_k", "lens_potential_accuracy", "k_eta_fac"}
    if {
        "lensed_scal_Cl",
        "source_Cl",
        "CAMBdata",
    } & asked.keys() or settings & code.extra_args.keys():
        return None
    return {name.lower(): lmax for name, lmax in asked.get("Cl", {}).items()}


def spare_camb_its_lensing(code: Any, eta_k_per_ell: float, lensing: Any) -> None:
    """Turn camb's lensing, its non-linear sources and its high k off.

    Its ``Cl`` is then the unlensed one plus ``lensing``, and ends where that does. ``lensing`` is
    dimensionless D_ℓ[ℓ from 0, (TT, EE, BB, TE)].
    """
    # Power at low ℓ comes from high k too, so k never ends sooner than it does for ℓ=2500.
    max_eta_k = eta_k_per_ell * max(code.extra_args["lmax"], 2500)
    non_linear = code.camb.model.NonLinear_pk if code.non_linear_pk else False
    code.extra_attrs.update(DoLensing=False, max_eta_k=max_eta_k, NonLinear=non_linear)
    for each in (code, *helper_theories(code)):
        each.non_linear_sources = False

    def with_lensing(results: Any, **options: Any) -> dict[str, Any]:
        spectra = results.get_cmb_power_spectra(**options)
        return {**spectra, "total": spectra["total"][: len(lensing)] + lensing}

    if "Cl" in code.collectors:
        code.collectors["Cl"] = code.collectors["Cl"]._replace(method=with_lensing)


def give_camb_its_lensing(code: Any) -> None:
    """Undo that after ``add_requirements``, in which Cobaya has set the rest anew."""
    for name in ("DoLensing", "max_eta_k"):
        code.extra_attrs.pop(name, None)


def collect_class_inputs(code: Any) -> None:
    """Make classy keep the spectra that CLASS lensed, for which it has no product."""
    code.collectors[_CLASS_INPUTS] = code.collectors["Cl"]._replace(method="raw_cl", kwargs={})


def class_results(code: Any) -> tuple[dict[str, Any], dict[str, Any], float]:
    """After that, CLASS's dimensionless lensed C_ℓ, those that it lensed, and T_CMB in K."""
    state = code.current_state
    return state["Cl"], state[_CLASS_INPUTS], state["derived_extra"]["T_cmb"]
