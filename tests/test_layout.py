"""The rules of docs/development.md that `lint-imports` cannot hold."""

from support import ROOT

import cobaya_delens

PACKAGE = ROOT / "cobaya_delens"


def test_no_folder_has_more_than_twelve_modules():
    sizes = {path.parent: len([*path.parent.glob("*.py")]) for path in PACKAGE.rglob("__init__.py")}
    assert {folder: size for folder, size in sizes.items() if size > 12} == {}


def test_components_holds_a_module_and_a_yaml_for_each_component_and_no_other():
    folder, components = PACKAGE / "components", cobaya_delens._COMPONENTS
    assert {path.stem for path in folder.glob("*.py")} == {"__init__", *components.values()}
    assert {path.stem for path in folder.glob("*.yaml")} == set(components)


def test_the_tests_have_the_folders_of_the_package():
    def folders(root):
        return {path.parent.name for path in root.glob("*/*.py")}

    assert folders(PACKAGE) == folders(ROOT / "tests") - {"manual", "promises"}
