"""Under provides: [Cl] and Feed, a likelihood cannot tell our spectra from plain camb's."""

import numpy as np
import pytest
from cobaya import get_model
from cobaya.likelihood import Likelihood
from cobaya.theories.camb import CAMB
from support import DELENS, FINE_LENSING, PARTIAL, PLANCK, asks, error, fed

pytestmark = pytest.mark.slow


def seen(route, requests, camb_arguments=None, others=None):
    """What a likelihood with these requests gets, for each product."""
    found = {}

    class Reader(Likelihood):
        def get_requirements(self):
            return {product: dict(request) for product, request in requests.items()}

        def logp(self, **_):
            found.update({name: getattr(self.provider, f"get_{name}")() for name in requests})
            return 0.0

    arguments = {"lens_potential_accuracy": 1, **FINE_LENSING, **(camb_arguments or {})}
    theory, reader = {
        "plain": ({}, Reader),
        "provides": ({PARTIAL: {"provides": ["Cl"]}}, Reader),
        "feed": ({PARTIAL: None}, fed(Reader)),
        "delensed": ({DELENS: None}, fed(Reader, "delensed_Cl")),
    }[route]
    info = {"theory": {"camb": {"extra_args": arguments}, **theory}, "params": {**PLANCK, "r": 0.1}}
    info["params"].update({"A_delens": 0} if route == "delensed" else {})
    get_model({**info, "likelihood": {"reader": reader, **(others or {})}}).loglike({})
    return found


@pytest.mark.parametrize("route", ["provides", "feed", "delensed"])
@pytest.mark.parametrize(
    ("requests", "arguments", "others"),
    [
        ({"Cl": {"tt": 1900}}, None, None),
        ({"Cl": {"TT": np.int64(1900), "bb": 0, "pp": 0, "tb": 0, "eb": 30, "ep": 0}}, None, None),
        ({"Cl": {"ee": 29}}, {"lmax": 2000}, None),
        ({"Cl": {"tt": 100}}, None, {"other": asks(Cl={"pp": 2000, "tp": 10})}),
        ({"Cl": {"bb": 1900}, "lensed_scal_Cl": {"bb": 1900}}, None, None),
    ],
    ids=["one spectrum", "odd requests", "camb's own lmax", "another's request", "scalars"],
)
def test_the_keys_lengths_and_values_are_cambs(route, requests, arguments, others):
    plain, ours = (seen(each, requests, arguments, others) for each in ("plain", route))
    for product, expected in plain.items():
        found, last = ours[product], len(expected["ell"]) - 1
        assert found.keys() >= expected.keys()
        assert len({len(values) for values in found.values()}) == 1
        np.testing.assert_array_equal(found["ell"][: last + 1], expected["ell"])
        # At its very end, camb's own lensing rests on a template.
        for name, allowed in {"tt": 3e-3, "te": 3e-3, "ee": 3e-3, "bb": 0.03}.items():
            assert error(found, expected, name, 2, last) < allowed


@pytest.mark.parametrize("theory", [PARTIAL, DELENS])
def test_the_next_cobaya_may_leave_cambs_accuracy_unset(theory, monkeypatch, caplog):
    released = CAMB.must_provide

    def must_provide(self, **requirements):
        needs = released(self, **requirements)
        self.extra_args.pop("lens_potential_accuracy", None)
        return needs

    monkeypatch.setattr(CAMB, "must_provide", must_provide)
    product = "delensed_Cl" if theory == DELENS else "partially_lensed_Cl"
    info = {"theory": {"camb": None, theory: None}, "params": PLANCK}
    model = get_model({**info, "likelihood": {"user": asks(**{product: {"tt": 300}})}})
    model.loglike({})
    camb = model.theory["camb"]
    expected = camb.get_unlensed_Cl() if theory == DELENS else camb.get_Cl()
    assert error(model.provider.get_result(product), expected, "tt") < 3e-4
    assert "lens_potential_accuracy" not in caplog.text
