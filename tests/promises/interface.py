"""The public interface as plain data. Run this file to print that of the installed release."""

import argparse
import inspect
import json
from importlib import import_module
from pkgutil import iter_modules

import cobaya_delens
from cobaya_delens import cli, wmap9


def _parameters(function):
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def _flags(module):
    parser = argparse.ArgumentParser()
    module.add_arguments(parser)
    return {
        name: {
            "default": repr(action.default),
            "required": action.required,
            "choices": list(action.choices or ()),
        }
        for action in parser._actions
        for name in action.option_strings or [action.dest]
    }


def interface():
    """Signatures, attributes, YAML options and flags, each by its name."""
    public = {name: getattr(cobaya_delens, name) for name in cobaya_delens.__all__}
    public.update({f"wmap9.{name}": getattr(wmap9, name) for name in wmap9.__all__})
    found = {"signatures": {}, "attributes": {}, "options": {}, "flags": {}}
    for name, thing in public.items():
        if hasattr(thing, "get_defaults"):
            found["options"][name] = thing.get_defaults()
            members = {k: v for k, v in vars(thing).items() if k.startswith("get_")}
        elif inspect.isclass(thing) and issubclass(thing, BaseException):
            found["attributes"][name] = [base.__name__ for base in thing.__mro__]
            continue
        elif callable(thing):
            found["signatures"][name] = _parameters(thing)
            members = dict(inspect.getmembers(thing)) if inspect.isclass(thing) else {}
        else:
            continue
        found["attributes"][name] = [key for key in members if not key.startswith("_")]
        for key in found["attributes"][name]:
            if inspect.isfunction(members[key]):
                found["signatures"][f"{name}.{key}"] = _parameters(members[key])
    for entry in iter_modules(cli.__path__):
        if hasattr(module := import_module(f"cobaya_delens.cli.{entry.name}"), "add_arguments"):
            found["flags"][entry.name] = _flags(module)
    return found


if __name__ == "__main__":
    print(json.dumps(interface(), sort_keys=True))
