"""Feed, with Cobaya's own plik_lite and with a likelihood that uses everything else."""

import numpy as np
import pytest
from cobaya.install import install
from cobaya.likelihood import Likelihood
from cobaya.log import LoggedError
from cobaya.theory import HelperTheory
from support import A_PLANCK, DELENS, PARTIAL, PLIK, asks, camb_model, chi2, error, fed, free, named


@pytest.mark.slow
def test_plik_lite_gives_the_chi2_of_cambs_relensing(data_dir):
    likelihoods = {
        "partial": fed(PLIK),
        "delensed": fed(PLIK, "delensed_Cl"),
        "tt": fed(PLIK, dataset_params={"use_cl": "tt"}),
        PLIK: None,
    }
    model = camb_model(
        {PARTIAL: None, DELENS: None},
        likelihoods,
        {"A_lens": free(0, 2)},
        packages_path=str(data_dir / "cobaya_packages"),
    )
    assert model.parameterization.sampled_params_info()["A_planck"]["prior"]["scale"] == 0.0025
    for amplitude, expected in {0: 1228.3, 0.5: 757.3, 1: 584.2, 1.1: 578.7, 1.2: 581.6}.items():
        partial, delensed, tt, ordinary = chi2(model, {"A_lens": amplitude, "A_planck": A_PLANCK})
        assert partial == pytest.approx(expected, abs=0.2 if amplitude >= 1 else 1)
        assert delensed == pytest.approx(1228.3, abs=1)
        assert ordinary == pytest.approx(584.2, abs=0.2)
        assert 150 < tt < partial - 300


class Demanding(Likelihood):
    """Has a nuisance parameter, a derived one, a prior, other requirements, and data."""

    spectra = "its own"
    offset = 0
    declared_only: int
    type = "mine"
    params = {"gain": {"prior": {"min": 0, "max": 2}}, "seen": {"derived": True}}  # noqa: RUF012
    prior = {"near_one": "lambda gain: -abs(gain - 1)"}  # noqa: RUF012

    def get_requirements(self):
        return {"Cl": {"TT": 200, "pp": 300}, "Hubble": {"z": [0]}}

    def logp(self, gain, _derived=None):
        self.received = self.provider.get_Cl(ell_factor=True, units="K2")
        if _derived is not None:
            _derived["seen"] = self.provider.get_Hubble(0)[0]
        return gain + self.offset

    @classmethod
    def get_path(cls, path):
        return f"{path}/data/demanding"

    @classmethod
    def is_installed(cls, path, **_):
        return path in INSTALLED

    @classmethod
    def install(cls, path, **_):
        INSTALLED.append(cls.get_path(path))
        return True


class Deaf(Likelihood):
    def get_requirements(self):
        return {"Hubble": {"z": [0]}}


class Greedy(Likelihood):
    def get_requirements(self):
        return {"Cl": {"tt": 100}}

    def logp(self, **_):
        return self.provider.get_Cl()["te"][50]


INSTALLED = []
DEMANDING = f"{__name__}.Demanding"


def test_the_wrapped_likelihood_keeps_everything_else():
    wrapped = fed(DEMANDING, offset=10, declared_only=4, options={"spectra": "changed"})
    likelihoods = {"wrapped": wrapped, "other": asks(Cl={"tt": 200})}
    model = camb_model({PARTIAL: None}, likelihoods, {"A_lens": 0}, accuracy=0)
    point = model.logposterior({"gain": 1.5}, as_dict=True)
    assert point["loglikes"]["wrapped"] == 11.5
    assert point["logpriors"]["near_one"] == -0.5
    assert point["derived"]["seen"] == pytest.approx(67.32)
    assert point["derived"]["chi2__mine"] == -23
    likelihood, provider = model.likelihood["wrapped"], model.provider
    assert (likelihood.spectra, likelihood.declared_only) == ("changed", 4)
    assert error(likelihood.received, provider.get_unlensed_Cl(True, "K2"), "tt") < 1e-12
    assert error(likelihood.received, provider.get_Cl(True, "K2"), "tt") > 1e-3
    np.testing.assert_array_equal(likelihood.received["pp"], provider.get_Cl(True)["pp"])


def test_a_spectrum_that_is_read_but_not_asked_for_is_there_as_on_camb():
    model = camb_model({PARTIAL: None}, {"fed": fed(f"{__name__}.Greedy")}, accuracy=0)
    assert -chi2(model)[0] / 2 == pytest.approx(model.provider.get_Cl()["te"][50], rel=1e-2)


def test_cobaya_install_installs_the_wrapped_likelihood(tmp_path):
    for _ in range(2):
        install({"likelihood": {"wrapped": fed(DEMANDING)}}, path=str(tmp_path), no_set_global=True)
    assert [f"{tmp_path}/data/demanding"] == INSTALLED


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (fed(None), "Set likelihood to"),
        (fed("no_such_likelihood"), "no_such_likelihood"),
        (fed(DEMANDING, "Cl"), "Set spectra to"),
        (fed(DEMANDING, "delensed_Cl"), "delensed_Cl .* not provided"),
        (fed(DEMANDING, extra_spectra=["xy"]), "Unknown spectrum 'xy'"),
        (fed(DEMANDING, ofset=1), "ofset"),
        (fed(DEMANDING, options={"ofset": 1}), "no option 'ofset'"),
        (fed(f"{__name__}.Deaf"), "nothing to feed"),
    ],
)
def test_bad_options_stop_the_run_at_start_up(options, message):
    with pytest.raises(LoggedError, match=message):
        camb_model({PARTIAL: None}, {"wrapped": options}, accuracy=0)


class Scalars(Likelihood):
    def get_requirements(self):
        return {"Cl": {"bb": 300}, "lensed_scal_Cl": {"bb": 300}, "CAMBdata": None}

    def logp(self, **_):
        self.total, self.scalar = self.provider.get_Cl(), self.provider.get_lensed_scal_Cl()
        return 0.0


@pytest.mark.slow
def test_lensed_scalar_spectra_are_rerouted_and_cambdata_is_said_not_to_be(caplog):
    model = camb_model({PARTIAL: None}, {"fed": fed(Scalars)}, {"r": 0.01, "A_lens": 0.3}, 0)
    model.loglikes({})
    likelihood, results = model.likelihood["fed"], model.provider.get_CAMBdata()
    tensors = {"bb": likelihood.total["bb"] - likelihood.scalar["bb"]}
    assert error(tensors, named(results.get_tensor_cls(300, raw_cl=True)), "bb", lmax=300) < 1e-9
    expected = named(results.get_partially_lensed_cls(0.3, raw_cl=True))
    assert error(likelihood.scalar, expected, "bb", 30, 300) < 3e-3
    assert caplog.text.count("fed takes CAMBdata, which Feed does not reroute") == 1


class FirstPeak(HelperTheory):
    def get_requirements(self):
        return {"Cl": {"tt": 220}}

    def get_first_peak(self):
        return self.provider.get_Cl()["tt"][220]


class Helped(Likelihood):
    def get_helper_theories(self):
        return {"helper": FirstPeak({}, "helper")}

    def get_requirements(self):
        return {"first_peak": None}

    def logp(self, **_):
        return self.provider.get_first_peak()


def test_a_likelihoods_helper_theories_are_fed_too():
    model = camb_model({PARTIAL: None}, {"fed": fed(Helped)}, {"A_lens": 0}, accuracy=0)
    assert -chi2(model)[0] / 2 == pytest.approx(model.provider.get_unlensed_Cl()["tt"][220])


@pytest.mark.parametrize("others", [{}, {"spectra": "partially_lensed_Cl"}])
def test_external_beside_feed_is_refused_with_the_remedy(others):
    block = {"class": "cobaya_delens.Feed", "external": Greedy, **others}
    with pytest.raises(LoggedError, match="Rename the key external to likelihood"):
        camb_model({PARTIAL: None}, {"fed": block}, accuracy=0)


@pytest.mark.slow
def test_candl_gives_spts_profile_in_the_amplitude(data_dir):
    interface = pytest.importorskip("candl.interface", reason="pip install candl-like")
    options = {"data_set_file": str(data_dir / "spt3g_2018_lite/SPT3G_2018_TTTEEE_lite.yaml")}
    # candl 2.2 cannot load this file's priors under JAX 0.10, and would drop them anyway.
    options["additional_args"] = {"priors": []}
    likelihoods = {
        "named": fed("candl.interface.CandlCobayaLikelihood", **options),
        "block": fed({"external": interface.CandlCobayaLikelihood, **options}),
    }
    params = {"A_lens": free(0, 2), "Tcal": 1, "Ecal": 1}
    model = camb_model({PARTIAL: None}, likelihoods, params, accuracy=4)
    for amplitude, expected in {0.9: 139.43, 1: 141.15, 1.1: 146.81}.items():
        assert chi2(model, {"A_lens": amplitude}) == pytest.approx([expected] * 2, abs=0.1)
