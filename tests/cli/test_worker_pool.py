import os
import subprocess
import sys
import time
from pathlib import Path

import pytest

from bjq_py.cli.worker_pool import WorkerPool
from bjq_py.parallel import placed_by, run_tasks


def process_after(seconds):
    time.sleep(seconds)
    return os.getpid()


@pytest.mark.slow
def test_this_process_works_beside_one_other_and_alone_on_large_data():
    worker_pool = WorkerPool(2, processes=True)
    seen = set()
    deadline = time.monotonic() + 120
    try:
        with placed_by(worker_pool.run):
            while len(seen) < 2 and time.monotonic() < deadline:
                seen = set(run_tasks(process_after, [0.1] * 4, 2, "nap"))
            assert len(seen - {os.getpid()}) == len(seen & {os.getpid()}) == 1
            worker_pool.prepare(5, n_values=10**8)
            assert set(run_tasks(process_after, [0.1] * 4, 2, "nap")) == {os.getpid()}
    finally:
        worker_pool.dismiss()


@pytest.mark.slow
def test_every_file_is_the_same_on_one_core_and_on_two(tmp_path):
    data = Path(__file__).parents[2] / "data"
    outputs = []
    for jobs in ("1", "2"):
        command = [Path(sys.executable).with_name("bjq"), "analyze", data / "remission.csv"]
        command += ["--config", data / "remission.toml", "--jobs", jobs, "--out", tmp_path / jobs]
        printed = subprocess.run(command, capture_output=True, check=True).stdout
        files = sorted((tmp_path / jobs).rglob("*.*"))
        outputs.append({"": printed} | {each.name: each.read_bytes() for each in files})
    assert len(outputs[0]) > 20
    assert [name for name in outputs[0] if outputs[0][name] != outputs[1][name]] == []
