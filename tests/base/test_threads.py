"""Jobs that share threads."""

import numpy as np
import pytest

from cobaya_delens import LensingKernel
from cobaya_delens.base.threads import interleave, split_among_threads


@pytest.mark.parametrize("threads", ["1", "2", "3"])
def test_an_error_ends_the_jobs_that_wait_for_the_one_that_failed(monkeypatch, threads):
    monkeypatch.setenv("OMP_NUM_THREADS", threads)

    def fails():
        yield
        raise MemoryError

    def waits():
        while True:
            yield

    with pytest.raises(MemoryError):
        interleave([fails(), waits(), waits()])


def test_a_matrix_has_the_same_bits_on_any_number_of_threads(small, monkeypatch):
    matrices = []
    for threads in "1232":
        monkeypatch.setenv("OMP_NUM_THREADS", threads)
        matrices.append(LensingKernel(10 * small["pp"], 600).matrix("minus"))
    for matrix in matrices[1:]:
        np.testing.assert_array_equal(matrix, matrices[0])


def test_only_large_work_is_split(monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "2")
    assert split_among_threads(lambda *share: share, 4) == [(0, 2), (2, 4)]
    assert split_among_threads(lambda *share: share, 4, is_large=False) == [(0, 4)]
