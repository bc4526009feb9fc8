import threading
import time
from contextlib import ExitStack

import numpy  # noqa: F401  (loads BLAS)
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from dgmrf.kernels.threads import Job, run_all, serial_blas, thread_count, thread_map, using_threads


def test_results_keep_their_order_and_pieces_share_the_threads():
    together = threading.Barrier(2, timeout=30)

    def work(item):
        together.wait()
        return item, thread_count()

    with using_threads(2):
        assert thread_map(work, range(6)) == [(item, 1) for item in range(6)]
        assert thread_count() == 2


def test_an_error_reaches_the_caller():
    with using_threads(2), pytest.raises(ZeroDivisionError):
        thread_map(lambda item: 1 / item, [3, 2, 1, 0, 5])


@pytest.mark.parametrize("threads", [1, 2, 5])
def test_a_job_that_many_others_need_is_done_once(threads):
    calls = []

    def slow_work():
        time.sleep(0.02)
        calls.append("shared")
        return 10

    shared = Job(slow_work)
    users = [Job(lambda k: shared() + k, k) for k in range(6)]
    with using_threads(threads):
        run_all(*users[:3], shared, *users[3:])
    assert [user() for user in users] == list(range(10, 16))
    assert len(calls) == 1


def test_a_job_that_failed_is_not_tried_again():
    calls = []

    def failing_work():
        calls.append("failing")
        raise ZeroDivisionError

    job = Job(failing_work)
    for _ in range(2):
        with pytest.raises(ZeroDivisionError):
            job()
    assert len(calls) == 1


def blas_threads():
    return {library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"}


def test_blas_stays_serial_until_the_last_of_its_holders_leaves():
    with threadpool_limits(2, user_api="blas"), ExitStack() as first, ExitStack() as second:
        before = blas_threads()
        if not before:
            pytest.skip("threadpoolctl cannot control this BLAS")
        first.enter_context(serial_blas())
        second.enter_context(serial_blas())
        first.close()
        assert blas_threads() == {1}
        second.close()
        assert blas_threads() == before
