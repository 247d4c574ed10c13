import threadpoolctl

import qttcompile as qtt


def counts():
    pools = threadpoolctl.threadpool_info()
    return {pool["num_threads"] for pool in pools if pool["internal_api"] == "openblas"}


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
