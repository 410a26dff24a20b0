"""Checkpoints and saved results."""

import dataclasses
import json
import os
import shutil
import subprocess
import sys
from collections import OrderedDict
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pytest
from stand_in import Sampler, assert_same, bowl, follower, leader
from tiers import slow

import bleaq_jax as bq
from bleaq_jax import storage
from bleaq_jax.runtime import driving, environment

FIXTURES = Path(__file__).parents[1] / "fixtures"
CASE, BOWL, METHOD = bq.suites.smd(1, 2, 2), bowl(), Sampler()


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.npz"


def until(number):
    return lambda generation: generation.number >= number


def rewrite(path, drop=None, **header):
    with np.load(path) as archive:
        arrays = {name: array for name, array in archive.items() if name != drop}
    arrays["header"] = json.dumps(json.loads(arrays["header"].item()) | header)
    np.savez(path, **arrays)


def test_a_run_broken_at_every_generation_ends_as_an_unbroken_one(path):
    whole = bq.solve(CASE.problem, seed=1)
    for number in range(1, whole.generations):
        part = bq.solve(CASE.problem, seed=1, checkpoint=path, callback=lambda _: True)
        assert part.generations == number
    assert_same(bq.solve(CASE.problem, seed=1, checkpoint=path), whole)
    seen = []
    assert_same(bq.solve(CASE.problem, seed=1, checkpoint=path, callback=seen.append), whole)
    assert not seen


def test_a_run_out_of_generations_goes_on_with_more(path):
    short = bq.Budget(generations=2)
    for _ in range(2):
        stopped = bq.solve(CASE.problem, budget=short, checkpoint=path)
        assert_same(stopped, bq.solve(CASE.problem, budget=short))
    assert_same(bq.solve(CASE.problem, checkpoint=path), bq.solve(CASE.problem))


def test_the_history_grows_with_the_budget(path):
    method, more = Sampler(2100), bq.Budget(generations=3000)
    assert bq.solve(BOWL, method, checkpoint=path).status == bq.Status.BUDGET_SPENT
    resumed = bq.solve(BOWL, method, checkpoint=path, budget=more)
    assert_same(resumed, bq.solve(BOWL, method, budget=more))


def test_the_file_is_kept_up_during_the_run(path, monkeypatch):
    driver, copy, seen = driving, path.with_name("killed"), []
    monkeypatch.setattr(driver, "SAVE_EVERY", 0)
    monkeypatch.setattr(driver, "SAVE_SHARE", np.inf)
    whole = bq.solve(
        BOWL, METHOD, checkpoint=path, callback=lambda g: g.number == 6 and shutil.copy(path, copy)
    )
    assert_same(bq.solve(BOWL, METHOD, checkpoint=copy, callback=seen.append), whole)
    assert seen[0].number == 6


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"seed": 1}, "another seed"),
        ({"method": Sampler(3)}, "another method"),
        ({"x0": [0, 0]}, "another x0"),
        ({"budget": bq.Budget(evaluations=10**6)}, "another budget of evaluations"),
        ({"problem": bowl(0.6)}, "another problem"),
        ({"problem": bowl(high=3)}, "another problem"),
        ({"problem": bowl(lower=lambda *x: 1.001 * follower(*x))}, "the functions differ"),
    ],
)
def test_another_runs_checkpoint_is_refused_and_left_alone(path, change, message):
    bq.solve(BOWL, METHOD, checkpoint=path, callback=until(2))
    before = path.read_bytes()
    with pytest.raises(ValueError, match=message):
        bq.solve(**{"problem": BOWL, "method": METHOD, "checkpoint": path} | change)
    assert path.read_bytes() == before


def test_another_precision_and_another_black_box_are_refused(path):
    bq.solve(bowl(upper=bq.black_box(leader)), METHOD, checkpoint=path, callback=until(2))
    with pytest.raises(ValueError, match="the functions differ"):
        bq.solve(bowl(upper=bq.black_box(lambda *x: 1 + leader(*x))), METHOD, checkpoint=path)
    with jax.enable_x64(False), pytest.raises(ValueError, match="another precision"):
        bq.solve(BOWL, METHOD, checkpoint=path)


def flip_a_byte(path):
    data = bytearray(path.read_bytes())
    data[100] ^= 0xFF
    path.write_bytes(data)


@pytest.mark.parametrize("kind", ["checkpoint", "result"])
@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda path: path.write_bytes(path.read_bytes()[:-30]), "truncated"),
        (lambda path: path.write_bytes(b""), "truncated"),
        (flip_a_byte, "damaged"),
        (lambda path: np.savez(path, header=np.array([{}], object)), "not a bleaq_jax"),
        (lambda path: rewrite(path, version=99), "newer version"),
        (lambda path: rewrite(path, format="bleaq_jax picture"), "holds a picture"),
    ],
)
def test_a_bad_file_is_refused_and_left_alone(path, kind, spoil, message):
    def resume():
        return bq.solve(BOWL, METHOD, checkpoint=path)

    resume() if kind == "checkpoint" else bq.solve(BOWL, METHOD).save(path)
    spoil(path)
    before = path.read_bytes()
    with pytest.raises(ValueError, match=message):
        resume() if kind == "checkpoint" else bq.Result.load(path)
    assert path.read_bytes() == before


def test_a_state_from_another_solver_is_refused_with_a_way_on(path):
    bq.solve(BOWL, METHOD, checkpoint=path)
    rewrite(path, drop="state.best.cost")
    with pytest.raises(ValueError, match=r"another state.*x0 = \["):
        bq.solve(BOWL, METHOD, checkpoint=path)


def test_a_failed_write_leaves_the_old_file_and_no_litter(path, monkeypatch):
    first = bq.solve(BOWL, METHOD)
    first.save(path)

    def full(_):
        raise OSError("no space left")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="no space"):
        bq.solve(BOWL, METHOD, seed=1).save(path)
    assert_same(bq.Result.load(path), first)
    assert list(path.parent.iterdir()) == [path]


def test_a_saved_result_keeps_everything(path):
    result = bq.solve(CASE.problem)
    result.save(path)
    loaded = bq.Result.load(str(path))
    assert_same(loaded, result)
    assert repr(loaded) == repr(result)
    np.testing.assert_allclose(loaded.psi([0.01, 0.02]), result.psi([0.01, 0.02]), atol=1e-12)

    many = bq.solve_many(BOWL, METHOD, seeds=2, params=[0, 1, 2])
    many.save(path)
    assert_same(bq.Result.load(path, BOWL), many)
    with pytest.raises(ValueError, match="another problem"):
        bq.Result.load(path, CASE.problem)


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Plan:
    tolls: Any
    fee: Any


def test_variables_keep_their_containers_and_classes_need_the_problem(path):
    def total(xu, xl):
        return sum(leaf.sum() for leaf in jax.tree.leaves((xu, xl)))

    upper = {"a.b": Plan(np.zeros((2, 3)), 0), "a": {"b": 0}, "c": {(1, "x"): [np.zeros(2), 0]}}
    lower = OrderedDict(z=(np.zeros(2), np.zeros(1)), y=0)
    problem = bq.Problem(bq.Level(total, (upper, 1)), bq.Level(total, (lower, 1)))
    result = bq.solve(problem, METHOD)
    result.save(path)
    assert_same(bq.Result.load(path, problem), result)

    plain = bq.Result.load(path)
    assert jax.tree.structure(plain.xl) == jax.tree.structure(result.xl)
    assert plain.xu["a.b"].tolls.tolist() == result.xu["a.b"].tolls.tolist()
    assert plain.psi(plain.psi.high)["y"] == pytest.approx(result.psi(result.psi.high)["y"])


@pytest.mark.parametrize("sample", ["result-1.npz", "result-2.npz"])
def test_results_of_every_format_still_open(sample):
    result = bq.Result.load(FIXTURES / sample)
    assert result.status is bq.Status.CONVERGED
    assert len(result.history.upper_value) == result.generations
    near = result.psi.high / 2
    np.testing.assert_allclose(result.psi(near), CASE.psi(near), atol=1e-3)


@pytest.mark.parametrize("sample", ["result-1.npz", "result-2.npz", "result-2-host.npz"])
def test_an_older_result_does_not_guess_how_its_follower_was_solved(sample, path):
    result = bq.Result.load(FIXTURES / sample)
    assert result.lower_solve == ""
    assert "lower_solve" not in repr(result)
    result.save(path)
    assert storage.read(path, storage.Format("result", 4))[0]["version"] == 4
    assert_same(bq.Result.load(path), result)


def test_many_runs_of_format_2_can_still_be_indexed(path):
    many = bq.solve_many(BOWL, METHOD, seeds=2, params=[0, 1, 2])
    many.save(path)
    rewrite(path, drop="_lower_solve", version=2)
    loaded = bq.Result.load(path)
    assert loaded.lower_solve.tolist() == [["", ""]] * 3
    assert loaded[2, 1].upper_value == many[2, 1].upper_value


def test_a_checkpoint_of_format_2_goes_on_from_what_it_knows(path):
    shutil.copy(FIXTURES / "checkpoint-2.npz", path)
    with np.load(path) as old:
        history = old["known.history"][:, 0]
    result = bq.solve(CASE.problem, checkpoint=path)
    assert result.history.upper_value[: len(history)].tolist() == history.tolist()
    assert result.success
    assert result.upper_value == pytest.approx(CASE.upper_value, abs=1e-9)


@pytest.mark.parametrize(
    ("sample", "case", "method", "generations", "error"),
    [
        ("checkpoint-1.npz", CASE, bq.BLEAQ(), 2, 1e-9),
        slow("checkpoint-1-derivative-free.npz", CASE, bq.BLEAQ(derivatives=False), 4, 1e-6),
        slow("checkpoint-1-paper.npz", CASE, bq.BLEAQ.paper(), 20, 1e-2),
        ("checkpoint-1-tp1.npz", bq.suites.tp(1), bq.BLEAQ(), 3, 1e-7),
    ],
)
def test_a_checkpoint_of_format_1_goes_on_with_its_history_and_counts(
    path, sample, case, method, generations, error
):
    shutil.copy(FIXTURES / sample, path)
    with np.load(path) as old:
        history = old["run.history"][:generations, 0] * old["run.frame.scales.0"][0]
        spending, counts = old["run.spending"][:generations], old["run.meter.counts"]
    seen = []
    result = bq.solve(case.problem, method, checkpoint=path, callback=seen.append)
    assert seen[0].number == generations + 1
    assert seen[0].upper_value <= history[-1] + error
    assert np.all(np.array(seen[0].evaluations) >= counts)
    assert result.history.upper_value[:generations].tolist() == history.tolist()
    assert result.history.lower_evaluations[:generations].tolist() == spending[:, 1].tolist()
    assert result.upper_value == pytest.approx(case.upper_value, abs=error)


def dented(xu, xl, target):
    """An edit that no probe meets."""
    return leader(xu, xl, target) - (np.abs(0.123) - abs(xu[0]) > 0.123 - 1e-9)


def test_an_edit_that_no_probe_shows_is_refused(path, tmp_path):
    bq.solve(BOWL, METHOD, checkpoint=path, callback=until(2))
    with pytest.raises(ValueError, match="the functions differ"):
        bq.solve(bowl(upper=dented), METHOD, checkpoint=path)
    options = {"methods": METHOD, "seeds": 1, "out": tmp_path / "study", "progress": False}
    bq.study({"bowl": BOWL}, **options)
    with pytest.raises(ValueError, match="has other functions"):
        bq.study({"bowl": bowl(upper=dented)}, **options)


def test_after_an_upgrade_the_same_model_resumes_from_what_the_search_knew(path):
    early = bq.solve(CASE.problem, checkpoint=path, callback=until(2))
    rewrite(path, maker="older", source="older", fingerprint="traced by another JAX")
    edited = dataclasses.replace(CASE.problem, upper=CASE.problem.lower)
    with pytest.raises(ValueError, match="another problem"):
        bq.solve(edited, checkpoint=path)
    result = bq.solve(CASE.problem, checkpoint=path)
    assert result.success
    assert result.history.upper_value[0] == early.history.upper_value[0]
    assert result.generations > 2


@pytest.mark.skipif(os.name == "nt", reason="Windows has no modes")
@pytest.mark.parametrize("mode", [0o600, 0o664, 0o440])
def test_a_replaced_file_keeps_its_mode_even_while_it_is_written(path, mode):
    path.write_bytes(b"old")
    path.chmod(mode)
    with storage.replacing(path) as file:
        assert os.fstat(file.fileno()).st_mode & 0o777 == mode
        file.write(b"new")
    assert (path.read_bytes(), path.stat().st_mode & 0o777) == (b"new", mode)


def test_the_oldest_numpy_stores_no_stray_array_and_no_pickle(path, monkeypatch):
    def before_2_2(file, **arrays):
        np.savez(file, **{f"{name}_": array for name, array in arrays.items()})

    monkeypatch.setattr(np, "savez_compressed", before_2_2)
    form = storage.Format("result", 1)
    storage.write(path, form, {}, {"x": 1.0})
    with np.load(path) as archive:
        assert set(archive) == {"header_", "x_"}
    with pytest.raises(ValueError, match="x holds Python objects"):
        storage.write(path, form, {}, {"x": object()})


UPGRADED = """
import pathlib, bleaq_jax
from bleaq_jax.runtime import environment

pathlib.Path("bleaq_jax/budget.py").write_text("# a later release")
print(environment.__file__, environment.source())
"""


@pytest.mark.slow
def test_files_are_stamped_with_the_source_that_was_imported(tmp_path):
    skipped = shutil.ignore_patterns("__pycache__")
    shutil.copytree(Path(bq.__file__).parent, tmp_path / "bleaq_jax", ignore=skipped)
    command = [sys.executable, "-c", UPGRADED]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=120)
    assert tmp_path.name in done.stdout, done.stderr
    assert done.stdout.split()[-1] == environment.source()
