"""Options that come as a mapping, and the YAML files that hold them."""

import pytest
import yaml

from cobaya_delens import InputError
from cobaya_delens.base.mappings import checked_block, loaded_yaml

KEYS = ("beam", "noise_t", "lmax")


@pytest.mark.parametrize(
    ("block", "message"),
    [
        ({"beem": 1}, r"in survey: 'beem'\. Did you mean beam\? Use one of beam, noise_t, lmax"),
        ({"LMAX": 1}, "Did you mean lmax"),
        ({"fsky": 1, 3: None}, r"'fsky', 3\. Use one of"),
        ({"beam:3": None}, "a space must follow the colon"),
        ({"lmax": 1, "beam": None}, "survey has no beam"),
        (["beam"], "Give survey as a mapping with keys out of beam, .*key: value"),
    ],
)
def test_a_slip_is_named_with_its_remedy(block, message):
    with pytest.raises(InputError, match=message):
        checked_block(block, "survey", KEYS, ["beam"])


def test_only_null_counts_as_an_empty_entry():
    block = {"beam": 0, "noise_t": False, "lmax": None}
    assert checked_block(block, "survey", KEYS) == {"beam": 0, "noise_t": False}
    assert checked_block(block, "survey", None, keep_nulls=True) == block


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (None, "cannot be opened"),
        (b"a: [1,\nb: 2", "is not valid YAML"),
        (b"date: 2020-13-45", "is not valid YAML"),
        (b"a: \xff", "is not valid YAML"),
    ],
)
def test_any_failure_to_load_yaml_is_one_line(tmp_path, content, message):
    path = tmp_path / "run.yaml"
    if content is not None:
        path.write_bytes(content)
    with pytest.raises(InputError, match=f"^run.yaml {message}") as caught:
        loaded_yaml(lambda: yaml.safe_load(path.read_text("utf-8")), "run.yaml")
    assert "\n" not in str(caught.value)
