"""Jobs that share threads, and threads that share an object."""

import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import linalg
from threadpoolctl import ThreadpoolController

from cobaya_delens import Bandpowers, LensingKernel, delens_bandpowers, tophat_windows
from cobaya_delens.base.threads import serial_blas, split_among_threads, thread_count, threaded_map
from cobaya_delens.kernels.dense import interleave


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


def test_the_number_of_threads_is_the_users_up_to_a_limit(monkeypatch):
    for setting, expected in ("1", 1), ("3,2", 3), ("64", 8):
        monkeypatch.setenv("OMP_NUM_THREADS", setting)
        assert thread_count() == expected


def test_results_keep_their_order_and_a_worker_starts_no_threads(monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "3")

    def job(item):
        inner = threaded_map(lambda _: threading.get_ident(), range(3))
        return item, set(inner) == {threading.get_ident()}

    assert threaded_map(job, range(7)) == [(item, True) for item in range(7)]


def test_overlapping_blocks_keep_blas_serial_and_then_restore_it():
    blas = ThreadpoolController().select(user_api="blas")
    if not blas.info():
        pytest.skip("this BLAS cannot be limited")

    def counts():
        return {library["num_threads"] for library in blas.info()}

    with blas.limit(limits=2):
        before = counts()
        # As from two threads, the first block to start is also the first to end.
        first, second = serial_blas(), serial_blas()
        first.__enter__()
        second.__enter__()
        first.__exit__(None, None, None)
        during = counts()
        second.__exit__(None, None, None)
        assert (during, counts()) == ({1}, before)


def test_no_two_solves_are_given_the_same_pivots(small, monkeypatch):
    """scipy renumbers them in place, so two at once would write outside their arrays."""
    given, solve = [], linalg.lu_solve

    def recording(factors, *arguments, **options):
        given.append(factors[1])
        return solve(factors, *arguments, **options)

    monkeypatch.setattr(linalg, "lu_solve", recording)
    LensingKernel(small["pp"], 50).delensed_covariance(np.ones(51))
    assert not np.shares_memory(*given)


def test_threads_that_share_new_objects_get_the_results_of_one_thread(planck):
    sky = {name: planck.unlensed[name][:1001] for name in ("tt", "te", "ee", "pp")}
    lensed = {name: planck.lensed[name] for name in ("tt", "te", "ee")}
    first = np.arange(2, 380, 20)
    windows = tophat_windows(first, first + 19)
    values = windows @ lensed["tt"][: windows.shape[1]]

    def jobs():
        kernel = LensingKernel(sky["pp"], 400)
        bands = Bandpowers({"tt": windows}, first + 9.5, values, np.diag(values))
        delensed = delens_bandpowers(bands, sky["pp"], tail=sky)
        kinds = (
            lambda x: kernel.delensed_covariance(np.full(401, x)),
            lambda x: kernel.delens({"ee": x * lensed["ee"]}, tail=sky)["ee"],
            lambda x: kernel.potential_derivative({"tt": x * sky["tt"]}, windows=windows)["tt"],
            lambda x: kernel.unlensed_derivative("te", windows=x * windows)["te", "te"],
            lambda x: x * kernel.log_determinant("ee bb"),
            lambda x: delensed.chi2({"tt": x * sky["tt"]}),
            lambda x: bands.bin({"tt": x * sky["tt"]}),
        )
        return [(kind, x) for kind in kinds for x in (1.1, 1.2, 1.3)]

    alone = [kind(x) for kind, x in jobs()]
    with ThreadPoolExecutor(3) as pool:
        together = [pool.submit(kind, x) for kind, x in jobs()]
    for found, expected in zip(together, alone, strict=True):
        assert np.abs(found.result() - expected).max() <= 1e-12 * np.abs(expected).max()
