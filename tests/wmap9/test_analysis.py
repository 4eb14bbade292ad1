"""A file that is shaped like WMAP9's, and is not the published one."""

import numpy as np

from cobaya_delens.base.units import to_dl
from cobaya_delens.wmap9.analysis import read_wmap9


def test_the_result_says_that_the_checksum_differs(planck, tmp_path):
    values = to_dl(planck.lensed["tt"])[2:1201]
    table = np.column_stack([np.arange(2, 1201), values, values / 2])
    np.savetxt(tmp_path / "copy.txt", table, header="ell tt error")
    assert "checksum is not that of WMAP9's" in read_wmap9(tmp_path / "copy.txt").assumptions[-1]
