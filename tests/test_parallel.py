from threadpoolctl import threadpool_info, threadpool_limits

from bjq_py.parallel import run_tasks


def blas_threads(_=None):
    """The least of any BLAS, since R may have loaded one of its own, which no task uses."""
    return min(pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas")


def test_a_task_has_one_blas_thread_and_the_callers_limit_comes_back():
    """With more, the rounding would depend on the number of workers."""
    with threadpool_limits(2):
        assert run_tasks(blas_threads, [0, 1], 1, "task") == [1, 1]
        assert blas_threads() == 2
