"""The reference pages name everything that is public. CI's build of the manual checks its links."""

import re

from cobaya.yaml import yaml_load
from support import ROOT

import cobaya_delens
from cobaya_delens.instruments.named import catalogue
from cobaya_delens.maps import survey

PUBLIC = set(cobaya_delens.__all__) - {"__version__"}


def test_every_option_and_public_name_is_documented():
    reference = (ROOT / "docs/options.md").read_text()
    assert [name for name in PUBLIC if f"`{name}" not in reference] == []
    for defaults in (ROOT / "cobaya_delens/components").glob("*.yaml"):
        for option in yaml_load(defaults.read_text()):
            assert f"`{option}`" in reference


def test_the_api_reference_has_every_public_name():
    listed = re.findall(
        r"^\.\. auto\w+:: cobaya_delens\.(\w+)", (ROOT / "docs/options.md").read_text(), re.M
    )
    assert PUBLIC - set(listed) == set()


def test_every_entry_of_a_survey_and_every_name_is_documented():
    page = (ROOT / "docs/maps.md").read_text()
    names = [*survey._OPTIONS, *catalogue("surveys"), *catalogue("tracers")]
    assert [name for name in names if f"`{name}`" not in page] == []


def test_every_example_is_listed():
    page = (ROOT / "docs/cobaya.md").read_text()
    assert [path.name for path in (ROOT / "yamls").iterdir() if f"`{path.name}`" not in page] == []


def test_every_link_to_a_file_works():
    for page in (ROOT / "README.md", *(ROOT / "docs").glob("*.md")):
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"
