import threading
from operator import call

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from bjq_py.checks.warning import warn
from bjq_py.exceptions import DataWarning
from bjq_py.parallel import meanwhile, placed_by, run_tasks


def blas_threads(_=None):
    """The least of any BLAS, since R may have loaded one of its own, which no task uses."""
    return min(pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas")


def test_a_task_has_one_blas_thread_and_the_callers_limit_comes_back():
    """With more, the rounding would depend on the number of workers."""
    with threadpool_limits(2):
        assert run_tasks(blas_threads, [0, 1], 1, "task") == [1, 1]
        assert blas_threads() == 2


def test_a_placed_task_runs_meanwhile_and_its_warning_is_not_lost():
    started = threading.Event()

    def task():
        warn("A doubt.", kind="note")
        started.set()
        return 3

    with placed_by(call), meanwhile(task) as result:
        assert started.wait(30)
        with pytest.warns(DataWarning, match="A doubt"):
            assert result() == 3


def test_the_error_of_a_task_that_ran_meanwhile_is_raised():
    with placed_by(call), meanwhile(lambda: 1 / 0) as result, pytest.raises(ZeroDivisionError):
        result()
