import json
import os
import subprocess
import sys
from types import SimpleNamespace

import jax
import numpy as np
import pytest

import bleaq_jax as bq
from bleaq_jax import suites
from bleaq_jax.cli import commands as cli

SMALL = "smd1 --dims 2 2"
MARKET = """
import bleaq_jax as bq
from bleaq_jax import suites

print("loading the market")

def price(xu, xl):
    return 12 - xu["amount"][0] - xl[0]

def leader(xu, xl):
    return xu["amount"][0] * price(xu, xl)

def build():
    return bq.Problem(
        bq.Level(leader, ({"amount": [0]}, {"amount": [12]}), maximize=True),
        bq.Level(lambda xu, xl: xl[0] * price(xu, xl), ([0], [12]), maximize=True),
    )

problem, case, number = build(), suites.tp(1), 3

if __name__ == "__main__":
    raise SystemExit("the script's own main must not run")
"""


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """A working directory with models in it."""
    (tmp_path / "market.py").write_text(MARKET)
    (tmp_path / "neighbour.py").write_text("from market import problem")
    (tmp_path / "broken.py").write_text("x = 1\ny = x / 0")
    (tmp_path / "unfinished.py").write_text("def f(:")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    return tmp_path


@pytest.fixture
def run(capsys):
    """Run a command in this process."""
    jax.devices()  # fixes their number, which `study` would change for other tests too

    def run(command):
        try:
            code = cli.main(command.split())
        except SystemExit as stop:
            code = stop.code
        out, err = capsys.readouterr()
        return SimpleNamespace(code=code, out=out, err=err)

    return run


def test_list_shows_every_problem_with_its_size_and_optimum(run):
    done = run("list")
    rows = {line.split()[0]: line.split()[1:] for line in done.out.splitlines() if line}
    assert done.code == 0
    assert set(suites.NAMES) <= set(rows)
    assert rows["tp4"] == ["2+3", "lower", "-29.2"]


def test_solve_prints_the_result_beside_the_known_optimum(run):
    done = run(f"solve {SMALL}")
    assert done.code == 0
    assert "Compiling" in done.err
    assert "Known optimum: F = 0," in done.out


def test_a_spent_budget_exits_with_one_and_still_reports(run):
    done = run(f"solve {SMALL} --generations 1 --json")
    record = json.loads(done.out)
    assert (done.code, record["success"], record["known_upper_value"]) == (1, False, 0)
    assert record["generations"] <= 1


def test_solve_draws_saves_and_goes_on_from_a_checkpoint(run, folder):
    assert run(f"solve {SMALL} --generations 2 --checkpoint run.npz").code == 1
    assert run(f"solve {SMALL} --seed 1 --checkpoint run.npz").code == 2
    done = run(f"solve {SMALL} --checkpoint run.npz --save result.npz --plot run.png --json")
    assert done.code == 0
    assert bq.Result.load("result.npz").xu.tolist() == json.loads(done.out)["xu"]
    assert (folder / "run.png").read_bytes().startswith(b"\x89PNG")


def test_a_study_prints_its_summary_and_outlives_a_broken_problem(run, folder):
    done = run("study --problems broken.py:problem smd1 --dims 2 --seeds 3 --out out")
    assert done.code == 1
    assert (folder / "out" / "summary.md").read_text() in done.out
    assert "broken.py:2: ZeroDivisionError" in done.out
    assert "| smd1 | 2+2 | default | 3 | 100% |" in " ".join(done.out.split())
    assert "6/6" in done.err
    refused = run("study --problems smd1 --dims 2 --out out --generations 9")
    assert refused.code == 2
    assert "generations is 2048 there and 9 here" in refused.err


def test_a_users_file_is_solved_in_float64_and_its_program_is_kept(folder):
    environment = {k: v for k, v in os.environ.items() if not k.startswith(("JAX_", "BLEAQ_"))}
    environment |= {"XDG_CACHE_HOME": str(folder), "PYTHONPATH": os.pathsep.join(sys.path)}
    command = [sys.executable, "-m", "bleaq_jax", "solve", "market.py:problem", "--json"]
    done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
    record = json.loads(done.stdout)
    assert record["xu"]["amount"] == pytest.approx([6], abs=1e-4)
    assert record["upper_value"] == pytest.approx(18, abs=1e-7)
    assert record["evaluations"]["lower"] > 0
    assert "loading the market" in done.stderr
    assert any((folder / "bleaq_jax").iterdir())


@pytest.mark.parametrize("method", cli.METHODS)
def test_options_reach_the_solver_and_an_interrupt_is_quiet(run, monkeypatch, method):
    seen = {}

    def solve(problem, method, **options):
        seen.update(options, problem=problem, method=method)
        raise KeyboardInterrupt

    monkeypatch.setattr(bq, "solve", solve)
    done = run(f"solve smd2 --dims 4 6 --transform-seed 1 --seed 7 --seconds 2.5 --method {method}")
    assert done.code == 130
    assert seen["problem"] is suites.smd(2, 4, 6, transform_seed=1).problem
    assert seen["method"] == cli.METHODS[method]()
    assert (seen["seed"], seen["budget"].seconds, seen["progress"]) == (7, 2.5, False)


@pytest.mark.usefixtures("folder")
def test_a_file_may_give_a_problem_a_function_or_a_case():
    for target in ("market.py:problem", "market.py:build", "neighbour.py:problem"):
        assert cli.load(target).upper.bounds[1] == {"amount": 12}
    assert cli.load("market.py:case") is suites.tp(1)


def test_values_that_json_lacks_become_null():
    assert cli._plain({"x": np.array([1.5, np.nan, np.inf])}) == {"x": [1.5, None, None]}


@pytest.mark.usefixtures("folder")
@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("", "required: command"),
        ("solve smd13", "unknown problem 'smd13'"),
        ("solve smd1 --dims 5", "expected 2 arguments"),
        ("solve smd1 --dims 0 5", "n must be at least 2"),
        ("solve smd1 --method best", "invalid choice"),
        ("solve tp1 --dims 5 5", "one size"),
        ("solve smd1 --plot picture.doc", "end its name in .png"),
        ("solve smd1 --generations 0", "at least 1"),
        ("study --problems smd1", "required: --out"),
        ("study --problems smd1 smd13 --out out", "unknown problem 'smd13'"),
        ("study --problems smd1 --out out --seeds 0", "seeds must be"),
        ("study --problems smd1 --out out --devices 0", "--devices must be"),
        ("solve market.py", "as in market.py:problem"),
        ("solve market.py:problem --dims 5 5", "for SMD problems"),
        ("solve missing.py:problem", "no file missing.py"),
        ("solve market.py:problme", "no 'problme'; it has problem, case"),
        ("solve market.py:number", "not int"),
        ("solve market.py:leader", "a function of no arguments"),
        ("solve broken.py:problem", "broken.py:2: ZeroDivisionError"),
        ("solve unfinished.py:problem", "SyntaxError"),
    ],
)
def test_a_mistake_gets_one_line(run, command, message):
    done = run(command)
    (line,) = done.err.removeprefix("loading the market\n").splitlines()
    assert (done.code, done.out) == (2, "")
    assert message in line


@pytest.mark.usefixtures("folder")
def test_traceback_lets_the_error_through(run):
    with pytest.raises(ZeroDivisionError):
        run("solve broken.py:problem --traceback")
