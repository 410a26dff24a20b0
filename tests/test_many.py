"""`solve_many` on one device, on two, and in two processes."""

import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from stand_in import Sampler, Simulator, assert_same, bowl

import bleaq_jax as bq
from bleaq_jax import many
from bleaq_jax.functions.reading import read
from bleaq_jax.studies import rows

BOWL, METHOD = bowl(), Sampler()
JOB = [sys.executable, str(Path(__file__).with_name("on_devices.py"))]
ENVIRONMENT = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")} | {
    "PYTHONPATH": os.pathsep.join(sys.path),
    "JAX_PLATFORMS": "cpu",
}


def assert_each_as_alone(results, targets=(0.0, 1.0, 2.0), seeds=(0, 1, 2), **options):
    assert results.status.shape == (len(targets), len(seeds))
    for i, target in enumerate(targets):
        for j, seed in enumerate(seeds):
            alone = bq.solve(bowl(target), METHOD, seed=seed, **options)
            assert_same(results[i, j], alone, rtol=1e-12)


@pytest.mark.parametrize("chunk", [None, 4])
def test_each_run_agrees_with_the_same_run_alone(chunk):
    options = {"x0": [0, 1], "budget": bq.Budget(generations=14)}
    seeds = [5, 2**40, jax.random.key(1), 5, 9]
    results = bq.solve_many(BOWL, METHOD, seeds=seeds, params=[0, 1], chunk=chunk, **options)
    assert_each_as_alone(results, (0.0, 1.0), seeds, **options)
    assert results.history.upper_value.shape == (2, 5, results.generations.max())


@pytest.mark.parametrize("fixed", [{}, {"shift": [1, 0]}])
def test_params_that_do_not_vary_need_no_axis(fixed):
    def moved(function):
        return lambda xu, xl, p: function(xu, xl, p["target"] + p["shift"][0] - 1)

    own = {"target": 9.0, "shift": np.array([1.0, 0.0])}
    problem = bowl(own, upper=moved(BOWL.upper.objective), lower=moved(BOWL.lower.objective))
    results = bq.solve_many(problem, METHOD, seeds=3, params={"target": [0, 1, 2]} | fixed)
    assert_each_as_alone(results)


def test_an_accelerators_vmapped_chunks_agree_too(monkeypatch):
    plan_for = many.plan_for
    monkeypatch.setattr(many, "plan_for", lambda *given: plan_for(*given)._replace(together=True))
    assert_each_as_alone(bq.solve_many(BOWL, METHOD, seeds=3, params=[0, 1, 2], chunk=4))


def test_a_chunk_shrinks_to_fit_the_memory(monkeypatch):
    words, limits = np.zeros((1, 2), np.uint32), many.limits_of(None)
    runs = many._Runs(read(BOWL), words, np.zeros((1, 10**6)), None, limits, 1)
    plan = many.plan_for(METHOD, runs.model, jax.devices())
    for memory, width in ((10**6, 1), (30 * 10**6, 3), (10**12, many.IN_TURN)):
        monkeypatch.setattr(many, "MEMORY", memory)
        assert many._width(plan, runs) == width


def test_seeds_may_be_a_count_or_keys(capsys):
    counted = bq.solve_many(BOWL, METHOD, seeds=3, progress=True)
    assert "3/3" in capsys.readouterr().err
    assert_same(counted[2], bq.solve(BOWL, METHOD, seed=2))
    for keys in (jax.vmap(make)(np.arange(3)) for make in (jax.random.key, jax.random.PRNGKey)):
        assert_same(bq.solve_many(BOWL, METHOD, seeds=keys), counted)


def test_empty_slots_call_no_black_box_and_its_exception_comes_out():
    simulator = Simulator()
    results = bq.solve_many(simulator.problem, METHOD, seeds=3, chunk=8)
    assert len(simulator.calls) == results.evaluations.upper.sum()
    simulator.hook = lambda _: 1 / 0
    with pytest.raises(ZeroDivisionError):
        bq.solve_many(simulator.problem, METHOD, seeds=3, chunk=8)


NAMED = bq.Problem(*[bq.Level(lambda xu, xl, params: params["a"] * xl[0], (0, 1))] * 2, {"a": 1.0})


@pytest.mark.parametrize(
    ("wrong", "message"),
    [
        ({"seeds": 0}, "at least one run"),
        ({"seeds": 2.5}, "a count or a sequence"),
        ({"seeds": [0.5]}, "seed must be one integer"),
        ({"params": 1.0}, "one leading axis"),
        ({"params": []}, "one leading axis"),
        ({"params": np.ones((2, 3))}, "one leading axis"),
        ({"params": ["a"]}, "only numbers"),
        ({"problem": NAMED, "params": [{"a": 1.0}]}, "structure of the problem's own"),
        ({"problem": bq.suites.tp(1).problem, "params": [1]}, "the problem has none"),
        (
            {"budget": bq.Budget(seconds=1), "chunk": 2},
            "seconds cannot be used with devices, chunk",
        ),
        ({"workers": 2, "chunk": 2}, "workers cannot be used with devices, chunk"),
        ({"workers": 0}, "workers must be a whole number"),
        ({"devices": 2}, "devices must be a list"),
        ({"chunk": 0}, "chunk must be"),
    ],
)
def test_a_wrong_argument_is_named(wrong, message):
    with pytest.raises((TypeError, ValueError), match=message):
        bq.solve_many(**{"problem": BOWL, "method": METHOD, "seeds": 2} | wrong)


@pytest.mark.slow
def test_two_devices_give_the_runs_of_one(tmp_path):
    command = [*JOB, "two_devices", tmp_path]
    done = subprocess.run(command, env=ENVIRONMENT, capture_output=True, text=True, timeout=500)
    assert done.returncode == 0, done.stderr
    assert_each_as_alone(bq.Result.load(tmp_path / "bowl"))

    results = bq.Result.load(tmp_path / "smd1")
    for seed in range(3):
        alone = bq.solve(bq.suites.smd(1, 2, 2).problem, seed=seed)
        assert results[seed].success
        np.testing.assert_allclose(results[seed].xu, alone.xu, atol=1e-7)
        # Early generations tell one seed from another, which the optimum does not.
        assert results[seed].history.upper_value[0] == pytest.approx(alone.history.upper_value[0])

    first, failed, last = sorted(rows.read(tmp_path / "study" / "runs.csv"))
    assert "ZeroDivisionError" in failed.message
    for row in (first, last):
        assert row.upper_value == pytest.approx(bq.solve(BOWL, METHOD, seed=row.seed).upper_value)


@pytest.mark.slow
def test_a_convex_follower_is_dealt_to_devices(tmp_path):
    command = [*JOB, "convex_on_two_devices", tmp_path]
    done = subprocess.run(command, env=ENVIRONMENT, capture_output=True, text=True, timeout=500)
    assert done.returncode == 0, done.stderr
    results = bq.Result.load(tmp_path / "lasso")
    assert (results.success & results.certified).all()
    assert (results.structure == bq.Structure.PIECEWISE_QUADRATIC).all()
    assert (results.lower_solve == "on the device, by an interior-point method").all()
    np.testing.assert_allclose(results.upper_value, [[0.25] * 2, [1] * 2], atol=1e-9)


def run_twice(job, folder):
    """Run a shell command with `$RANK` 0 and 1, in a namespace that has nothing but loopback."""
    prepare = "ip link set lo up && hostname localhost"
    for isolate in (["unshare", "-n", "-u"], ["unshare", "-r", "-n", "-u"]):
        trial = f"{shlex.join(isolate)} sh -c '{prepare}'"
        probe = subprocess.run(trial, shell=True, capture_output=True, text=True)
        if not probe.returncode:
            break
    else:
        pytest.skip(f"network namespaces are not allowed here: {probe.stderr.strip()}")
    both = f"RANK=0; {job} & RANK=1; {job}; second=$?; wait $! && exit $second"
    command = [*isolate, "sh", "-c", f"{prepare} || exit; {both}"]
    done = subprocess.run(command, cwd=folder, env=ENVIRONMENT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


@pytest.mark.slow
def test_two_processes_on_loopback_each_get_every_run(tmp_path):
    run_twice(f"timeout 500 {shlex.join(JOB)} one_of_two_hosts . $RANK", tmp_path)
    for number in "01":
        assert_each_as_alone(bq.Result.load(tmp_path / number))


@pytest.mark.slow
def test_the_manuals_slurm_script(tmp_path):
    page = (Path(__file__).parent.parent / "docs" / "studies.md").read_text("utf-8")
    (script,) = re.findall(r"^```py\n(.*?)^```", page, re.M | re.S)
    (tmp_path / "sweep.py").write_text("import conftest\n" + script)  # to compile faster
    slurm = "SLURM_JOB_ID=1 SLURM_STEP_NODELIST=localhost SLURM_NTASKS=2 SLURM_LOCALID=0"
    python = f"timeout 500 {shlex.quote(sys.executable)}"
    run_twice(f"{slurm} SLURM_PROCID=$RANK {python} sweep.py", tmp_path)
    results = bq.Result.load(tmp_path / "sweep.npz")
    assert results.success.tolist() == [True] * 32
    np.testing.assert_allclose(results.upper_value, 0, atol=1e-9)
