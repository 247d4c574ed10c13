import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import threadpoolctl
import torch

import qttcompile as qtt
from qttcompile.backend.threads import one_host_thread


def counts():
    pools = threadpoolctl.ThreadpoolController().select(internal_api="openblas").info()
    return {pool["num_threads"] for pool in pools if pool["threading_layer"] == "pthreads"}


@pytest.fixture
def two_threads():
    """Set from a thread that ends, so that no thread owns the setting."""
    with ThreadPoolExecutor(1) as pool:
        limits = pool.submit(threadpoolctl.threadpool_limits, 2, "blas").result()
    yield counts()
    limits.restore_original_limits()


def test_openblas_has_one_thread_inside_and_its_own_again_after():
    seen = []

    def f(x):
        seen.append(counts())
        return x > 2

    with threadpoolctl.threadpool_limits(2, "blas"):
        before = counts()
        qtt.compile(qtt.Mask(qtt.Predicate.from_function(f, "x")), qtt.Axis("x", 8))
        assert seen and all(found <= {1} for found in seen)
        assert counts() == before


def test_the_last_of_overlapping_calls_restores_the_threads(two_threads):
    with ThreadPoolExecutor(1) as other:
        with one_host_thread:
            other.submit(one_host_thread.__enter__).result()
        assert counts() <= {1}
        other.submit(one_host_thread.__exit__).result()
    assert counts() == two_threads


def test_another_thread_can_set_its_limits_afterwards(two_threads):
    def limited():
        with threadpoolctl.threadpool_limits(1, "blas"):
            seen.append(counts())

    seen, thread = [], threading.Thread(target=limited)
    qtt.run(qtt.Shift("x", 1), qtt.State.sin(qtt.Axis("x", 64)))
    thread.start()
    thread.join()
    assert seen[0] <= {1} and counts() == two_threads


def test_a_setting_made_during_a_call_stays(two_threads):
    with one_host_thread:
        threadpoolctl.threadpool_limits(3, "blas")
        wanted = counts()
    assert counts() == wanted


def test_a_users_function_sees_all_of_torchs_threads():
    def f(x):
        seen.add(torch.get_num_threads())
        return x

    seen, before = set(), torch.get_num_threads()
    torch.set_num_threads(2)
    try:
        qtt.State.from_function(f, qtt.Axis("x", 64))
        assert seen == {torch.get_num_threads()} == {2}
    finally:
        torch.set_num_threads(before)
