"""`Feed`: our spectra for any likelihood that asks for ``Cl``."""

from collections.abc import Callable, Mapping
from itertools import islice
from typing import Any

import numpy as np
from cobaya.component import get_component_class
from cobaya.input import get_default_info
from cobaya.likelihood import Likelihood, LikelihoodExternalFunction
from cobaya.log import LoggedError
from cobaya.theory import Theory
from cobaya.tools import fuzzy_match, str_to_list

from ..base.checks import checked_choice
from ..base.types import CMB_SPECTRA
from ..errors import InputError
from .common import BIBTEX_FILE
from .fed_provider import FedProvider, log
from .surroundings import callers, likelihood_blocks

_PRODUCTS = ("delensed_Cl", "partially_lensed_Cl")
_OWN_OPTIONS = ("likelihood", "spectra", "extra_spectra", "options", "likelihood_path")
#: What ``extra_spectra`` may name.
_NAMEABLE = (*CMB_SPECTRA, "pp", "et", "eb", "tb", "be", "bt")
#: Keys that any likelihood's block may have. Cobaya reads the first three before it builds one.
_READ_BY_COBAYA = ("params", "prior", "type")
_RESERVED = ("provides", "requires", "renames", "input_params", "output_params", "aliases")


class Feed(Likelihood):
    r"""
    Another likelihood, given delensed or partially lensed spectra as its Cl \cite{Pal:2013delens}.
    """

    bibtex_file = BIBTEX_FILE
    _at_resume_prefer_new = ["version", "likelihood_path"]  # noqa: RUF012

    def __new__(cls, info: Mapping[str, Any] | None = None, *args: Any, **kwargs: Any) -> Any:
        """Return the wrapped likelihood itself, with only its way of getting ``Cl`` changed.

        A proxy would have to pass on all of Cobaya's protocol, and a subclass would lose the
        files that Cobaya finds through the class.
        """
        info = _flattened(info or {})
        wrapped = _wrapped_class(info)
        if info.get("spectra") not in _PRODUCTS:
            raise LoggedError(
                log, f"Set spectra to {' or '.join(_PRODUCTS)}; it is {info.get('spectra')!r}."
            )
        extra = _extra_spectra(info.get("extra_spectra"))
        options = {key: value for key, value in info.items() if key not in _OWN_OPTIONS}
        defaults = _wrapped_defaults(info)
        # Where the wrapped likelihood has an option named like one of ours, `options` sets it.
        options.update({key: defaults[key] for key in _OWN_OPTIONS if key in defaults})
        options.update(info.get("options") or {})
        if wrapped is LikelihoodExternalFunction:
            options["external"] = info["likelihood"]
            kwargs = {key: kwargs[key] for key in kwargs.keys() & {"name", "timing"}}
        likelihood = wrapped(options, *args, **kwargs)
        _reroute(likelihood, FedProvider(likelihood.get_name(), info["spectra"], extra))
        return likelihood

    @classmethod
    def get_modified_defaults(
        cls, defaults: dict[str, Any], input_options: Any = None
    ) -> dict[str, Any]:
        """Take on the wrapped likelihood's options, parameters and priors."""
        if not (input_options or {}).get("likelihood"):
            return defaults
        input_options = _flattened(input_options)
        wrapped = _wrapped_defaults(input_options)
        declared = _wrapped_class(input_options).get_annotations()
        options = input_options.get("options") or {}
        wrapped.update({key: options[key] for key in _READ_BY_COBAYA if key in options})
        for key in options:
            if key not in (*wrapped, *declared, *_RESERVED):
                raise LoggedError(
                    log,
                    f"{input_options['likelihood']} has no option {key!r}. "
                    f"Did you mean one of {fuzzy_match(key, list(wrapped))}?",
                )
        given = {key: input_options[key] for key in declared if key in input_options}
        return {**given, **wrapped, **{key: defaults[key] for key in _OWN_OPTIONS}}

    @classmethod
    def is_installed(cls, path: str, **kwargs: Any) -> bool:
        """Whether the wrapped likelihood is."""
        wrapped = _class_being_installed()
        if not hasattr(wrapped, "is_installed"):
            return True
        own_path = (
            wrapped.get_path(path) if hasattr(wrapped, "get_path") and path != "global" else path
        )
        return bool(wrapped.is_installed(path=own_path, **kwargs))

    @classmethod
    def install(cls, **kwargs: Any) -> bool:
        """Install the wrapped likelihood."""
        wrapped = _class_being_installed()
        return bool(wrapped.install(**kwargs)) if hasattr(wrapped, "install") else True


def refuse_displaced_feeds() -> None:
    """Cobaya builds a block's ``external`` in place of its ``class``, and never loads `Feed`.

    So it is our theories, which such a run does load, that call this.
    """
    for name, block in likelihood_blocks().items():
        if not isinstance(block, Mapping) or block.get("external") in (None, Feed):
            continue
        kind = block.get("class") or name
        if kind is Feed or (str(kind).startswith("cobaya_delens.") and kind.endswith(".Feed")):
            raise InputError(
                f"In the likelihood {name}, external takes the place of cobaya_delens.Feed. Rename "
                "the key external to likelihood, as in likelihood: "
                "candl.interface.CandlCobayaLikelihood, and leave the other options where they are."
            )


def _flattened(info: Mapping[str, Any]) -> dict[str, Any]:
    """``likelihood`` may be a whole block, with ``external`` or ``class`` and the options."""
    if not isinstance(block := info.get("likelihood"), Mapping):
        return dict(info)
    options = dict(block)
    wrapped = options.pop("external", None) or options.pop("class", None)
    path = options.pop("python_path", info.get("likelihood_path"))
    options.update(info.get("options") or {})
    return {**info, "likelihood": wrapped, "likelihood_path": path, "options": options}


def _extra_spectra(option: Any) -> tuple[str, ...]:
    names = " ".join(map(str, str_to_list(option or []))).replace(",", " ").lower().split()
    try:
        for name in names:
            checked_choice(name, "spectrum", _NAMEABLE)
    except InputError as error:
        raise LoggedError(log, "extra_spectra: %s", error) from None
    return tuple(names)


def _wrapped_class(info: Mapping[str, Any]) -> Any:
    name = info.get("likelihood")
    is_expression = isinstance(name, str) and name.lstrip().startswith(("lambda", "import_module"))
    if is_expression or (callable(name) and not isinstance(name, type | Theory)):
        return LikelihoodExternalFunction
    if not isinstance(name, str | type):
        raise LoggedError(
            log,
            "Set likelihood to the name of the likelihood to wrap, such as "
            "planck_2018_highl_plik.TTTEEE_lite_native, and put its options beside that.",
        )
    return get_component_class(name, "likelihood", info.get("likelihood_path"), logger=log)


def _wrapped_defaults(info: Mapping[str, Any]) -> dict[str, Any]:
    options = {key: value for key, value in info.items() if key not in _OWN_OPTIONS}
    options.update(info.get("options") or {})
    return dict(get_default_info(_wrapped_class(info), "likelihood", input_options=options))


def _class_being_installed() -> Any:
    """Cobaya's installer passes a class none of its options, so they are read from its frame."""
    for frame in callers():
        if frame.f_code.co_name == "install" and frame.f_globals["__name__"] == "cobaya.install":
            if "likelihood" in (info := frame.f_locals.get("info", {})):
                return _wrapped_class(_flattened(info))
            break
    raise LoggedError(
        log,
        "Feed has no data of its own. Run cobaya-install on the YAML file, "
        "or on the wrapped likelihood's name.",
    )


def _unasked(name: str) -> LoggedError:
    name = "te" if name == "et" else name
    return LoggedError(
        log, f"The likelihood reads {name} without asking for it. Set extra_spectra: [{name}]."
    )


def _refuse_unasked_spectra(
    logp_given: Callable[[list[str]], Any], logp: Any, withheld: list[str]
) -> None:
    """Stop if a likelihood takes an absent spectrum as zero, as ``spectra.get("te", 0)`` does.

    It is evaluated again with the theory code's own version of the ``withheld`` spectra. The result
    must not change, unless it changes from one evaluation to the next anyway.
    """
    if withheld and logp_given(withheld) != logp and logp_given([]) == logp:
        raise _unasked(next((name for name in withheld if logp_given([name]) != logp), withheld[0]))


def _reroute(component: Any, provider: FedProvider) -> None:
    """Make this one instance, and its helpers, ask for our product and receive it as ``Cl``."""

    def rerouted(method: Callable[..., Any]) -> Callable[..., Any]:
        def requirements(**kwargs: Any) -> Any:
            """Only Cobaya's model sees the change, since the likelihood may read them too."""
            is_model = next(islice(callers(), 1, None)).f_globals["__name__"] == "cobaya.model"
            return provider.translate(method(**kwargs)) if is_model else method(**kwargs)

        return requirements

    initialize_with_provider = component.initialize_with_provider
    get_helper_theories, own_calculate = component.get_helper_theories, component.calculate
    is_checked = False

    def connect(original: Any) -> None:
        if not provider.is_used:
            raise LoggedError(
                log,
                f"{component.get_name()} asks for none of our spectra through Cl, so there is "
                "nothing to feed it. Only partially_lensed_Cl has a pp of its own.",
            )
        provider.original = original
        initialize_with_provider(provider)

    def calculate(state: dict[str, Any], *args: Any, **kwargs: Any) -> Any:
        """camb returns all four spectra whatever is asked, and some likelihoods rely on that."""
        nonlocal is_checked
        before = dict(state)

        def logp_given(names: list[str]) -> Any:
            trial = {**before, "derived": None if before["derived"] is None else {}}
            with provider.lending(names):
                own_calculate(trial, *args, **kwargs)
            return trial["logp"]

        try:
            result = own_calculate(state, *args, **kwargs)
        except KeyError as error:
            if (name := next(iter(error.args), None)) not in _NAMEABLE:
                raise
            raise _unasked(name) from None
        if not is_checked and np.isfinite(state.get("logp", np.nan)).all():
            is_checked = True
            _refuse_unasked_spectra(logp_given, state["logp"], provider.withheld_spectra())
        return result

    def helpers() -> dict[str, Any]:
        found = get_helper_theories()
        for helper in found.values():
            _reroute(helper, provider)
        return found

    component.get_requirements = rerouted(component.get_requirements)
    component.must_provide = rerouted(component.must_provide)
    component.initialize_with_provider = connect
    component.get_helper_theories = helpers
    component.calculate = calculate
