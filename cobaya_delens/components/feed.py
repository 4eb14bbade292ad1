"""`Feed`: our spectra for any likelihood that asks for ``Cl``."""

from collections.abc import Mapping
from typing import Any

from cobaya.component import get_component_class
from cobaya.input import get_default_info
from cobaya.likelihood import Likelihood, LikelihoodExternalFunction
from cobaya.log import LoggedError
from cobaya.theory import Theory
from cobaya.tools import fuzzy_match, str_to_list

from ..base.checks import checked_choice
from ..errors import InputError
from . import BIBTEX_FILE
from .support import cobaya_internals
from .support.provider import EXTRA_SPECTRA, FedProvider, log, reroute

_PRODUCTS = ("delensed_Cl", "partially_lensed_Cl")
_OWN_OPTIONS = ("likelihood", "spectra", "extra_spectra", "options", "likelihood_path")
#: Keys that any likelihood's block may have. Cobaya reads the first three before it builds one.
_READ_BY_COBAYA = ("params", "prior", "type")
_RESERVED = ("provides", "requires", "renames", "input_params", "output_params", "aliases")


@cobaya_internals.may_change_on_resume("likelihood_path")
class Feed(Likelihood):
    r"""
    Another likelihood, given delensed or partially lensed spectra as its Cl \cite{Pal:2013delens}.
    """

    bibtex_file = BIBTEX_FILE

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
        reroute(likelihood, FedProvider(likelihood.get_name(), info["spectra"], extra))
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
        """Whether the wrapped likelihood is installed."""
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


def _flattened(info: Mapping[str, Any]) -> dict[str, Any]:
    """Feed's options in their usual form, also if ``likelihood`` is a whole nested block."""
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
            checked_choice(name, "spectrum", EXTRA_SPECTRA)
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
    if "likelihood" in (block := cobaya_internals.block_being_installed()):
        return _wrapped_class(_flattened(block))
    raise LoggedError(
        log,
        "Feed has no data of its own. Run cobaya-install on the YAML file, "
        "or on the wrapped likelihood's name.",
    )
