"""A real scheduler with two worker processes, on loopback."""

import os
from pathlib import Path

import pytest
from distributed import Client, LocalCluster
from joblib import parallel_config

from bjq_py import QLearner, RestrictedMean, bootstrap, evaluate
from bjq_py.cli import main

from helpers.fatal import FatalOnce
from helpers.samples import one_stage, one_stage_frame

TRIAL = one_stage(one_stage_frame())
LEARNER = QLearner(objective=RestrictedMean(12))


@pytest.fixture(scope="module")
def client():
    options = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "scheduler_kwargs": {"dashboard": False},
    }
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        Client(cluster) as client,
    ):
        yield client


def tasks_done(client):
    return sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values())


def test_cross_fitting_equals_the_local_result(client):
    before = tasks_done(client)
    with parallel_config("dask"):
        found = evaluate(LEARNER, TRIAL, repeats=2, random_state=0)
    assert tasks_done(client) > before
    assert found.table.equals(evaluate(LEARNER, TRIAL, repeats=2, random_state=0).table)


@pytest.mark.slow
def test_the_option_sends_an_analysis_to_the_cluster(client, capsys, tmp_path):
    one_stage_frame().to_csv(file := tmp_path / "trial.csv", index=False)
    command = ["analyze", str(file), "--time", "time", "--event", "event", "--treatment", "arm"]
    command += ["--covariates", "x", "--repeats", "2", "--json"]
    before = tasks_done(client)
    assert main([*command, "--scheduler", client.scheduler.address]) == 0
    found = capsys.readouterr().out
    assert tasks_done(client) > before
    assert main([*command, "--jobs", "1"]) == 0
    assert found == capsys.readouterr().out


@pytest.mark.slow
def test_the_option_sends_a_study_to_the_cluster(client, capsys):
    command = ["reproduce", "linear-table1", "--replicates", "2"]
    before = tasks_done(client)
    assert main([*command, "--scheduler", client.scheduler.address]) == 0
    found = capsys.readouterr().out
    assert tasks_done(client) > before
    assert main([*command, "--jobs", "1"]) == 0
    assert found == capsys.readouterr().out


def test_the_folds_outlive_a_killed_worker(client, tmp_path):
    fatal = FatalOnce(os.getpid(), str(tmp_path / "killed"), objective=RestrictedMean(12))
    with parallel_config("dask", client=client):
        found = evaluate(fatal, TRIAL, random_state=0)
    assert int(Path(tmp_path / "killed").read_text()) != os.getpid()
    assert found.table.equals(evaluate(LEARNER, TRIAL, random_state=0).table)
    client.wait_for_workers(2)


@pytest.mark.filterwarnings("ignore::bjq_py.exceptions.IntervalWarning")
@pytest.mark.slow
def test_the_bootstrap_outlives_a_killed_worker(client, tmp_path):
    options = {"n_resamples": 20, "random_state": 0}
    with parallel_config("dask", client=client):
        found = bootstrap(
            FatalOnce(os.getpid(), str(tmp_path / "killed"), objective=RestrictedMean(12)),
            TRIAL,
            **options,
        )
    assert int(Path(tmp_path / "killed").read_text()) != os.getpid()
    assert found.coefficients.equals(bootstrap(LEARNER, TRIAL, **options).coefficients)
