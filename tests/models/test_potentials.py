"""The free potential, the one that follows the matter power, and fixed ones from files."""

import numpy as np
import pytest

from cobaya_delens import InputError
from cobaya_delens.base.units import to_dl
from cobaya_delens.lensing.limber import LineOfSight
from cobaya_delens.models.free_potential import FreePotential
from cobaya_delens.models.matter_potential import MatterPotential, PowerChanges
from cobaya_delens.models.model_files import model_from_files


def test_two_nodes_give_a_power_law_between_them_and_constants_beyond():
    ell = np.arange(2000)
    found = FreePotential([10, 1000]).apply(np.full(2000, 5.0), 3, [0, np.log(100)])
    assert found == pytest.approx(15 * np.clip(ell, 10, 1000) / 10)


@pytest.mark.parametrize(("boost", "power"), [(0, 1), (1, 3), (0.5, 2)])
def test_a_mod_goes_from_the_linear_power_to_the_nonlinear(boost, power):
    sight = LineOfSight.to_source(lambda z: 14000 * z / (1 + z), 14000, 0, 300, 100)
    linear = np.ones(sight.k.shape)
    matter = MatterPotential(sight, linear, 3 * linear, np.ones(101))
    found = matter.potential(PowerChanges([0.1], None), {"A_mod": boost, "lnA_k_0": np.log(5)})
    np.testing.assert_allclose(found, 5 * power * sight.potential(linear, 100), rtol=1e-10)


def test_a_tail_with_lensing_b_modes_is_refused(planck, tmp_path):
    columns = [to_dl(planck.lensed[name])[2:2001] for name in ("tt", "ee", "bb")]
    table = np.column_stack([np.arange(2, 2001), *columns])
    np.savetxt(tmp_path / "tail.txt", table, header="ell tt ee bb")
    with pytest.raises(InputError, match="holds lensing B modes"):
        model_from_files(None, None, tmp_path / "tail.txt", 500, lambda: planck.unlensed)
