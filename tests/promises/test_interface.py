"""Every released name keeps its arguments and defaults. Adding to them is free."""

import json

import pytest
from promises.interface import interface
from support import STORED

import cobaya_delens

RELEASED = [json.loads(path.read_text()) for path in sorted(STORED.glob("interface_*.json"))]


def each(part):
    items = [item for release in RELEASED for item in release[part].items()]
    return pytest.mark.parametrize(("name", "released"), items, ids=[name for name, _ in items])


@pytest.fixture(scope="module")
def today():
    return interface()


@each("signatures")
def test_a_released_call_still_binds_in_the_same_way(today, name, released):
    now = today["signatures"][name]
    assert [parameter for parameter in released if parameter not in now] == []
    positional = [parameter for parameter in released if parameter[1] == "POSITIONAL_OR_KEYWORD"]
    assert now[: len(positional)] == positional
    for added, kind, default in (parameter for parameter in now if parameter not in released):
        assert default is not None or kind.startswith("VAR_"), f"{added} has no default"


@each("attributes")
def test_a_released_class_keeps_its_members(today, name, released):
    assert set(released) <= set(today["attributes"][name])


@each("options")
def test_a_released_yaml_option_keeps_its_default(today, name, released):
    assert {key: today["options"][name][key] for key in released} == released


def test_a_new_option_is_listed_as_a_later_one(today):
    """Else Cobaya records it for every run, and refuses to resume a chain that lacks it."""
    for name in RELEASED[0]["options"]:
        component = getattr(cobaya_delens, name)
        new = today["options"][name].keys() - RELEASED[0]["options"][name].keys()
        assert new <= set(getattr(component, "_later_options", ())), name


@each("flags")
def test_a_released_command_keeps_its_flags(today, name, released):
    now = today["flags"][name]
    for flag, was in released.items():
        assert now[flag]["default"] == was["default"], flag
        assert now[flag]["required"] <= was["required"], flag
        assert not now[flag]["choices"] or set(was["choices"]) <= set(now[flag]["choices"]), flag
    assert not [flag for flag in now.keys() - released.keys() if now[flag]["required"]]
