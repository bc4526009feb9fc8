import threading
import time

import pytest

from dgmrf.kernels.threads import Job, run_all, thread_count, thread_map, using_threads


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
    shared = Job(lambda: calls.append(time.sleep(0.02)) or 10)
    users = [Job(lambda k: shared() + k, k) for k in range(6)]
    with using_threads(threads):
        run_all(*users[:3], shared, *users[3:])
    assert [user() for user in users] == list(range(10, 16)) and len(calls) == 1


def test_a_job_that_failed_is_not_tried_again():
    calls = []
    job = Job(lambda: calls.append(1) or 1 / 0)
    for _ in range(2):
        with pytest.raises(ZeroDivisionError):
            job()
    assert len(calls) == 1
