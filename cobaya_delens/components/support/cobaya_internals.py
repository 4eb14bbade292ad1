"""Everything that relies on how Cobaya works inside, and not on its documented interface.

tests/components/support/test_cobaya_internals.py has a test for each function here, so a release
of Cobaya that breaks one is noticed at once.

Cobaya tells a component about the rest of the run only after the requirements are settled. Ours
depend on the run, so the first functions find it in the call stack. Where they find a call of
Cobaya's that lacks what they need, they raise.
"""

import copy
import inspect
import logging
from collections.abc import Callable, Collection, Iterator, Mapping
from functools import partial
from importlib import import_module
from types import FrameType
from typing import Any

import numpy as np
from cobaya import mpi
from cobaya.model import Model
from cobaya.output import Output, OutputReadOnly
from cobaya.sampler import Sampler
from cobaya.theory import Theory
from cobaya.tools import deepcopy_where_possible

from ...errors import InputError
from ...lensing.limber import LINEAR_ABOVE

#: Where classy's state keeps the spectra that CLASS lensed.
_CLASS_INPUTS = "cobaya_delens_inputs"
#: Where it keeps CLASS's ep.
_CLASS_EP = "cobaya_delens_ep"
#: Where a model keeps its input.
_INPUT = "cobaya_delens_input"
#: Where a theory keeps the requests that it was given.
_REQUESTS = "cobaya_delens_requests"
#: The arguments of CAMB that change its precision and not its physics, besides Accuracy.*.
_ACCURACY_SETTINGS = """AccuracyBoost AccurateBB DoLateRadTruncation LensingBoost NonLinear kmax
    halofit_version k_eta_fac k_per_logint lAccuracyBoost lSampleBoost lens_k_eta_reference
    lens_margin lens_output_margin lens_potential_accuracy lmax max_eta_k max_eta_k_tensor
    max_l_tensor min_l_logl_sampling""".split()  # noqa: SIM905


class CobayaHasChanged(RuntimeError):
    """This release of Cobaya works otherwise inside than cobaya_delens knows."""

    def __init__(self, missing: str) -> None:
        super().__init__(
            f"cobaya_delens relies on {missing}, which this release of Cobaya lacks. Upgrade "
            "cobaya_delens, or install an earlier Cobaya."
        )


def _callers() -> Iterator[FrameType]:
    """The frames of the calls that led here, the nearest first."""
    frame = inspect.currentframe()
    while frame := frame and frame.f_back:
        yield frame


def _call_of(module: str, function: str) -> FrameType | None:
    """The nearest call of one of Cobaya's functions; None if it is not running.

    It is known by its file, since ``python -m`` gives a module another name.
    """
    source = import_module(module)
    if not hasattr(source, function):
        raise CobayaHasChanged(f"{module}.{function}")
    wanted = source.__file__, function
    return next((f for f in _callers() if (f.f_code.co_filename, f.f_code.co_name) == wanted), None)


def _variable(call: FrameType, name: str) -> Any:
    if name not in call.f_locals:
        raise CobayaHasChanged(f"the variable {name} of its function {call.f_code.co_name}")
    return call.f_locals[name]


def calling_model(component: Any) -> Model:
    """The model that is setting ``component`` up."""
    for frame in _callers():
        if isinstance(model := frame.f_locals.get("self"), Model) and component in model.components:
            return model
    raise InputError(f"{component} works only inside a model. Use cobaya.get_model or cobaya-run.")


def is_called_by_model() -> bool:
    """Whether the function that calls this one was itself called by Cobaya's model."""
    _, _, caller, *_ = _callers()
    return caller.f_code.co_filename == inspect.getfile(Model)


def likelihood_blocks() -> Mapping[str, Any]:
    """The user's likelihood blocks while Cobaya adds the defaults to its input; else empty."""
    call = _call_of("cobaya.input", "update_info")
    blocks = call and _variable(call, "info").get("likelihood")
    return blocks if isinstance(blocks, Mapping) else {}


def current_output() -> Output | None:
    """Where the run writes: that of `cobaya.run` or of a sampler, if either is under way."""
    if call := _call_of("cobaya.run", "run"):
        return _variable(call, "out")
    samplers = (frame.f_locals.get("self") for frame in _callers())
    return next((each.output for each in samplers if isinstance(each, Sampler)), None)


def resumed_version(output: Output, component: Any) -> str | None:
    """The version of a component in the chain that is being resumed, if one is."""
    if not output or not output.is_resuming() or not mpi.is_main_process():
        return None
    # Output's own way to read it would wait for the other MPI processes.
    if not (old := vars(output).get("_old_updated_info")):
        if _call_of("cobaya.run", "run"):  # which has replaced the file by now
            raise CobayaHasChanged("the attribute _old_updated_info of its output")
        old = OutputReadOnly.reload_updated_info(output)
    blocks = {**(old.get("theory") or {}), **old["likelihood"]}
    if (name := component.get_name()) not in blocks:
        return None
    return str(blocks[name].get("version") or "1.0.0")


def theories_of_reweighted_chain() -> Mapping[str, Any]:
    """The chain's theory blocks while `post` adds the defaults to its ``add`` block; else empty."""
    post = _call_of("cobaya.post", "post")
    update = _call_of("cobaya.input", "update_info")
    if post is None or update is None or _variable(update, "add_aggr_chi2"):
        return {}
    return _variable(post, "info_in").get("theory") or {}


def block_being_installed() -> Mapping[str, Any]:
    """The options of the component that `cobaya-install` is at, which it does not pass on."""
    call = _call_of("cobaya.install", "install")
    return (call and _variable(call, "info")) or {}


def replace_methods(component: Any, **methods: Callable[..., Any]) -> None:
    """Make Cobaya call these in place of one instance's own methods."""
    for name, method in methods.items():
        if not hasattr(component, name):
            raise CobayaHasChanged(f"the method {name} of its components")
        setattr(component, name, method)


def keep_input(model: Model) -> None:
    """Keep a model's input, and from now on its theories' requests, which Cobaya uses up.

    Call it before any request is made, as in ``initialize_with_params``.
    """
    if _INPUT in vars(model):
        return
    info = vars(model)[_INPUT] = model.info()
    for name, block in info.get("theory", {}).items():
        if isinstance(block.get("external"), Theory):
            block["external"] = _copy_of(block["external"])
        _keep_requests(model.theory[name])


def _keep_requests(theory: Any) -> None:
    requests = vars(theory)[_REQUESTS] = []
    must_provide = theory.must_provide

    def recording(**asked: Any) -> Any:
        requests.extend(deepcopy_where_possible(asked).items())
        return must_provide(**asked)

    replace_methods(theory, must_provide=recording)


def kept_input(model: Model) -> Mapping[str, Any]:
    """The input that `keep_input` kept."""
    return vars(model)[_INPUT]


def kept_requests(theory: Any) -> list[tuple[str, Any]]:
    """Each product that a theory has been asked for since `keep_input`, with its options."""
    return list(vars(theory)[_REQUESTS])


def with_own_instance(block: dict[str, Any]) -> dict[str, Any]:
    """A theory's block for another model. An instance in it, which is the run's own, is copied."""
    if isinstance(block.get("external"), Theory):
        instance = _copy_of(block["external"])
        for name in block.keys() & {"input_params", "output_params", "provides"}:
            setattr(instance, name, block[name])
        return {**block, "external": instance}
    return block


def _copy_of(theory: Any) -> Any:
    """A theory with its own lists and cache, and with none of our replaced methods."""
    trial = copy.copy(theory)
    for name, value in vars(theory).items():
        if isinstance(value, dict | list | set):
            vars(trial)[name] = copy.copy(value)
    for name in ("must_provide", "get_can_provide"):
        vars(trial).pop(name, None)
    trial.set_cache_size(1)
    return trial


def dependencies_of(model: Model, component: Any) -> set[Any]:
    """The components whose results this one needs, directly or through others."""
    return set(model._dependencies[component])  # noqa: SLF001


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
    """The theory that supplies ``product``."""
    return provider.requirement_providers[product]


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
    offered = [*code.get_can_provide(), alias]
    must_provide = code.must_provide

    def under_alias(**asked: Any) -> Any:
        return must_provide(**{product if name == alias else name: x for name, x in asked.items()})

    replace_methods(code, get_can_provide=lambda: offered, must_provide=under_alias)


def accepts_request(code: Any, product: str, request: dict[str, int]) -> bool:
    """Whether a theory would accept a request. A copy is asked, since asking changes its state."""
    trial = _copy_of(code)
    trial.log = logging.Logger("silent", logging.CRITICAL + 1)
    try:
        trial.must_provide(**{product: dict(request)})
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


def is_precision_of_camb(name: str) -> bool:
    """Whether one of the `camb_settings` changes CAMB's precision, and not its physics."""
    return name in _ACCURACY_SETTINGS or name.startswith("Accuracy.")


def computes_matter_power(code: Any) -> bool:
    """Whether camb is asked for anything of the matter power, which raises its precision."""
    return "redshifts" in code.extra_args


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


def all_output_params(code: Any) -> list[str]:
    """The parameters that a theory and its helpers derive."""
    return [name for each in (code, *helper_theories(code)) for name in each.output_params]


def required_params(code: Any) -> set[str]:
    """The parameters that a theory and its helpers get from other components."""
    return {name for each in (code, *helper_theories(code)) for name in each.input_params_extra}


def supported_params(code: Any) -> set[str]:
    """The parameters that a theory and its helpers can take."""
    return {
        name for each in (code, *helper_theories(code)) for name in each.get_can_support_params()
    }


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


def changes_only_lensed_spectra(code: Any) -> bool:
    """Whether a subclass of camb or classy has its own ``get_Cl``, but not ``get_unlensed_Cl``."""
    getters = type(code).get_Cl, type(code).get_unlensed_Cl
    return [each.__module__.startswith("cobaya.") for each in getters] == [False, True]


def is_asked_to_lens(code: Any) -> bool:
    """Whether camb or classy is asked for anything that it must lens itself."""
    return bool({"Cl", "lensed_scal_Cl", "source_Cl"} & code._must_provide.keys())  # noqa: SLF001


def keep_camb_to_matter(code: Any, eta_k_per_ell: float, redshifts: Any, pair: tuple) -> None:
    """Spare camb what a Limber integral over the power of ``pair`` at ``redshifts`` does not need.

    Whatever another component asks for keeps its precision, and does not get those redshifts.
    """
    asked = code._must_provide  # noqa: SLF001
    has_say = {"lens_potential_accuracy", "max_eta_k", "k_eta_fac"} & code.extra_args.keys()
    code.extra_attrs.pop("max_eta_k", None)
    code.extra_attrs.pop("Accuracy.LensingBoost", None)
    if not has_say and not is_asked_to_lens(code):
        code.extra_attrs["max_eta_k"] = eta_k_per_ell * (code.extra_args["lmax"] + 200)
        # CAMB gives a potential only if it lenses too, which would take half of a step in As.
        # Those lensed spectra are unused, and this adds little to their error from linear power.
        if "Accuracy.LensingBoost" not in code.extra_args:
            code.extra_attrs["Accuracy.LensingBoost"] = 0.5
    grids = [key for key in asked if isinstance(key, tuple) and key[0] == "Pk_grid"]
    code.extra_attrs.pop("Transfer.high_precision", None)
    is_ours_alone = len(code.extra_args["redshifts"]) == len(redshifts)
    if is_ours_alone and "Transfer.high_precision" not in code.extra_args:
        code.extra_attrs["Transfer.high_precision"] = False

    def is_ours(z: Any) -> Any:
        return np.isclose(z[:, None], redshifts, rtol=1e-9, atol=0).any(axis=1)

    def without_ours(k: Any, z: Any, power: Any) -> tuple[Any, Any, Any]:
        return k, z[~is_ours(z)], power[~is_ours(z)]

    def without_failures(k: Any, z: Any, power: Any) -> tuple[Any, Any, Any]:
        """A non-linear model may fail at our earliest times, which would spoil another's spline."""
        has_failed = is_ours(z) & (z > LINEAR_ABOVE) & ~np.isfinite(power).all(axis=1)
        return k, z[~has_failed], power[~has_failed]

    for key in grids:
        post = without_failures if key[2:] == pair else without_ours
        code.collectors[key] = code.collectors[key]._replace(post=post)


def make_classy_compute_potential(code: Any) -> None:
    """Make classy put the potential among its unlensed spectra, without lensing them."""
    if "lCl" not in code.extra_args["output"]:
        code.extra_args["output"] += " lCl"
    if classy_has_ep(code):
        # A collector must name a method of classy's, and none gives ep. So its result is unused.
        code.collectors[_CLASS_EP] = code.collectors["unlensed_Cl"]._replace(
            post=lambda *_: _ep_of(code.classy.hr)
        )


def classy_has_ep(code: Any) -> bool:
    """Whether this classy shows CLASS's own table of spectra, since ``raw_cl`` leaves ep out."""
    return hasattr(getattr(code.classy, "hr", None), "harmonic_cl_table")


def _ep_of(harmonic: Any) -> Any:
    table = harmonic.harmonic_cl_table(harmonic.l_max_tot).reshape(-1, harmonic.ct_size)
    return table[:, harmonic.index_ct_ep]


def class_ep(code: Any) -> Any:
    """After `make_classy_compute_potential`, CLASS's raw, dimensionless ep from ℓ=0."""
    return code.current_state[_CLASS_EP]


def extend_classy_power(code: Any, last_z: float) -> None:
    """Make classy give P(k, z) up to ``last_z``, and the non-linear one as far as CLASS has it.

    CLASS refuses a non-linear table that reaches too early, and how early depends on the
    cosmology. So each such table is made here, as the linear one times the boost.
    """
    own = float(code.extra_args.get("z_max_pk", 0))
    code.extra_args["z_max_pk"] = max(own, last_z, *code.z_for_matter_power)
    for key, collector in code.collectors.items():
        if collector.kwargs.get("nonlinear"):
            needed = max(code._must_provide[key]["z"])  # noqa: SLF001
            without_neutrinos = collector.kwargs.get("only_clustering_species", False)
            code.collectors[key] = collector._replace(
                kwargs={**collector.kwargs, "nonlinear": False},
                post=partial(_boosted_table, code, needed, without_neutrinos),
            )


def _boosted_table(
    code: Any, needed: float, without_neutrinos: bool, linear: Any, k: Any, z: Any
) -> tuple[Any, Any, Any]:
    """Cobaya's (k, z, P[z, k]) from CLASS's ``linear``[k, z]. It must reach the z ``needed``."""
    # Just inside each redshift, or rounding would decide whether the earliest has a boost.
    power_at = partial(code.classy.get_pk_all, k, z * (1 - 1e-7), cdmbar=without_neutrinos)
    # Where CLASS has no non-linear power, this method returns the linear one.
    boost = power_at(nonlinear=True) / power_at(nonlinear=False)
    has_boost = np.any(boost != 1, axis=1)
    if not np.any(z[has_boost] >= needed):
        raise InputError(
            f"CLASS has no non-linear power at z={needed:g}. Raise nonlinear_min_k_max under its "
            "extra_args."
        )
    return k, z[has_boost], (boost * linear.T)[has_boost]


def collect_class_inputs(code: Any) -> None:
    """Make classy keep the spectra that CLASS lensed, for which it has no product."""
    code.collectors[_CLASS_INPUTS] = code.collectors["Cl"]._replace(method="raw_cl", kwargs={})


def class_results(code: Any) -> tuple[dict[str, Any], dict[str, Any], float]:
    """After that, CLASS's dimensionless lensed C_ℓ, those that it lensed, and T_CMB in K."""
    state = code.current_state
    return state["Cl"], state[_CLASS_INPUTS], state["derived_extra"]["T_cmb"]
