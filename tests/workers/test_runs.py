"""Whole runs on workers: threads, local processes, and a Dask cluster on this host."""

import os
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest
from stand_in import Sampler, Simulator, assert_same, bowl
from survivors import workers_alive

import bleaq_jax as bq
from bleaq_jax.studies import rows, running

BOWL, METHOD = bowl(), Sampler()


def qp10():
    """A linear leader over a QP, with ten variables at each level and ten constraints."""
    rng = np.random.default_rng([0, 10, 10, 10])
    a, b = (rng.integers(-5, 10, (10, 10)).astype(float) for _ in range(2))
    limit = np.round(3 * (a + b).sum(axis=1) + rng.uniform(5, 20, 10))
    c, d, e = (rng.uniform(-10, 10, 10) for _ in range(3))
    root, box = rng.normal(size=(10, 10)) / np.sqrt(10), (np.zeros(10), 10)
    q = jax.numpy.asarray(root.T @ root + np.eye(10))  # which must arrive in float64
    lower = bq.Level(lambda x, y: e @ y + y @ q @ y / 2, box, lambda x, y: a @ x + b @ y - limit)
    return bq.Problem(bq.Level(lambda x, y: c @ x + d @ y, box), lower)


def test_threads_give_the_serial_runs_in_the_callers_precision():
    options = {"seeds": 2, "params": [0, 1], "x0": [0, 1]}
    with ThreadPoolExecutor(3) as threads, jax.enable_x64(False):
        shared = bq.solve_many(BOWL, METHOD, workers=threads, **options)
        assert_same(shared, bq.solve_many(BOWL, METHOD, **options))
    assert shared.xu.dtype == np.float32


def test_a_run_on_the_host_takes_a_budget_in_seconds():
    upper, lower = (bq.Level(f, (0, 1)) for f in (lambda x, y: x @ y, lambda x, y: y @ (y - x)))
    results = bq.solve_many(bq.Problem(upper, lower), seeds=2, budget=bq.Budget(seconds=1e-9))
    assert (results.status == bq.Status.BUDGET_SPENT).all()
    assert results.lower_solve[0].startswith("on the host")


def test_ctrl_c_returns_the_runs_that_have_ended(tmp_path):
    simulator = Simulator()
    first = bq.solve(simulator.problem, METHOD)

    def press(_):
        if len(simulator.calls) > 2 * first.evaluations.upper:
            raise KeyboardInterrupt

    simulator.hook = press
    with pytest.warns(UserWarning, match="interrupted: 1 of 3 runs have ended"):
        results = bq.solve_many(simulator.problem, METHOD, seeds=3)
    assert_same(results[0], first)
    assert results.status[1:].tolist() == [bq.Status.STOPPED] * 2
    assert not results.verified[1:].any()
    assert np.isnan(results.upper_value[1:]).all()
    assert "proved" not in str(results[2])
    results.save(tmp_path / "results")
    with pytest.raises(KeyboardInterrupt):  # with nothing to return
        bq.solve_many(simulator.problem, METHOD, seeds=3)


def test_a_study_on_threads_has_the_serial_rows(tmp_path, monkeypatch):
    monkeypatch.setattr(running, "_write_plots", lambda *_: None)
    falling = bowl(upper=bq.black_box(lambda xu, xl, target: 1 / 0))
    problems = {"bowl": BOWL, "falls": falling, "none": "missing.py:problem"}
    options = {"methods": METHOD, "seeds": 2, "progress": False}
    alone = bq.study(problems, out=tmp_path / "alone", **options)
    with ThreadPoolExecutor(2) as threads:
        shared = bq.study(problems, out=tmp_path / "shared", workers=threads, **options)
    first, second = (
        sorted(str(row._replace(seconds=0)) for row in s.rows) for s in (alone, shared)
    )
    assert first == second


@pytest.mark.slow
def test_a_run_whose_worker_dies_is_tried_once_more_and_costs_no_other(tmp_path):
    def simulate(xu, xl, target):
        deaths = tmp_path / str(int(target))
        if target == 2 or (target == 1 and not deaths.exists()):
            with deaths.open("a") as file:
                file.write("x")
            os._exit(1)
        return np.sum((xu - target) ** 2)

    problem = bowl(upper=bq.black_box(simulate), lower=lambda xu, xl, _: xl[0] ** 2)
    with pytest.warns(UserWarning, match="workers died: 2 of 3 runs"):
        results = bq.solve_many(problem, METHOD, seeds=1, params=[0, 1, 2], workers=2)
    assert not workers_alive()
    assert [(tmp_path / name).read_text() for name in "12"] == ["x", "xx"]
    assert_same(results[:2], bq.solve_many(problem, METHOD, seeds=1, params=[0, 1]), rtol=1e-12)
    assert (results[2, 0].status, results[2, 0].failures) == (bq.Status.STOPPED, 1)
    assert "tried twice" in results[2, 0].first_error


@pytest.fixture(scope="module")
def client():
    from distributed import Client, LocalCluster

    local = {
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    local["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    options = {"n_workers": 2, "threads_per_worker": 1, "preload": "import conftest\n"}
    with LocalCluster(**local, **options) as cluster, Client(cluster) as client:
        yield client


@pytest.mark.slow
def test_qp10_through_dask_gives_exactly_the_serial_results(client):
    client.run(lambda: __import__("jax").config.update("jax_enable_x64", False))
    shared = bq.solve_many(qp10(), seeds=4, workers=client.get_executor())
    assert_same(shared, bq.solve_many(qp10(), seeds=4))
    assert shared.certified.all()
    with pytest.raises(TypeError, match=r"pass its \.get_executor"):
        bq.solve_many(BOWL, seeds=1, workers=client)


MODEL = """
import pathlib, time
import bleaq_jax as bq

def leader(xu, xl):
    while pathlib.Path({hold!r}).exists() and pathlib.Path({runs!r}).read_text().count("\\n") > 2:
        time.sleep(0.05)
    return xu[0] - xl[0]

upper = bq.Level(bq.black_box(leader), (0, 3), integer=True)
problem = bq.Problem(upper, bq.Level(lambda xu, xl: (xl[0] - 2 * xu[0]) ** 2, (0, 4), integer=True))
"""


@pytest.mark.slow
def test_a_killed_study_on_a_cluster_resumes_with_no_row_lost_or_doubled(
    client, tmp_path, variables
):
    file, hold = tmp_path / "out" / "runs.csv", tmp_path / "hold"
    hold.touch()
    (tmp_path / "model.py").write_text(MODEL.format(hold=str(hold), runs=str(file)))
    command = [sys.executable, "-m", "bleaq_jax", "study", "--problems", "model.py:problem"]
    command += ["--seeds", "12", "--out", "out", "--scheduler", client.scheduler.address]
    with subprocess.Popen(command, cwd=tmp_path, env=variables) as first:
        while first.poll() is None and len(rows.read(file)) < 2:
            time.sleep(0.05)
        first.kill()
    hold.unlink()
    before = rows.read(file)
    assert 2 <= len(before) < 12
    subprocess.run(command, cwd=tmp_path, env=variables, check=True, timeout=300)
    after = rows.read(file)
    assert str(after[: len(before)]) == str(before)  # which takes NaN for NaN
    assert len(file.read_text().splitlines()) == 1 + 12
    assert sorted((row.seed, row.upper_value) for row in after) == [(i, -2) for i in range(12)]
