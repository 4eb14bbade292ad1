"""The named parameter sets, and our runs of CAMB."""

import threading

import camb
import pytest

from cobaya_delens import InputError, camb_sky
from cobaya_delens.models import cosmology


def settings(changes):
    return camb.set_params(**cosmology.camb_arguments(changes))


def test_another_way_to_state_a_quantity_replaces_the_sets_own():
    late = settings({"zrei": 10})  # it owns the memory of its parts, so it must be kept
    assert (late.Reion.redshift, late.Reion.use_optical_depth) == (10, False)
    assert settings({"cosmomc_theta": 0.0106}).H0 > 72
    assert settings({"num_massive_neutrinos": 0}).omnuh2 == 0
    unchanged = settings({"zrei": None, "thetastar": None})
    assert unchanged.Reion.optical_depth == 0.0543


@pytest.mark.skipif(cosmology.is_camb_1(camb), reason="omnuh2_active may be unknown to CAMB 1")
def test_the_density_of_neutrinos_replaces_their_mass():
    assert settings({"omnuh2_active": 0.002}).omnuh2 == pytest.approx(0.002)


def test_a_user_who_states_both_is_refused():
    with pytest.raises(InputError, match="both tau and zrei"):
        camb_sky({"zrei": 10, "tau": 0.06}, 500)


def test_camb_1_is_told_from_its_settings():
    assert cosmology.is_camb_1(camb) == camb.__version__.startswith("1.")


def test_runs_of_camb_on_two_threads_take_turns():
    order = []

    def second():
        with cosmology.running_camb({}):
            order.append("second")

    thread = threading.Thread(target=second)
    with cosmology.running_camb({}):
        thread.start()
        thread.join(0.05)
        order.append("first")
    thread.join()
    assert order == ["first", "second"]
