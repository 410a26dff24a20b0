"""Files that a released version wrote, from both searches, open whole and resume."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from samples import samples

import bleaq_jax as bq

FIXTURES = Path(__file__).parents[1] / "fixtures"
NAMES = "compiled", "host", "host-integer", "host-multipliers"


@pytest.mark.parametrize("name", NAMES)
def test_a_result_of_format_2_loses_nothing(name, tmp_path):
    sample, path = samples()[name], FIXTURES / f"result-2-{name}.npz"
    result = bq.Result.load(path, sample.problem)
    assert result.success
    assert result.certified == (name != "compiled")
    assert result.upper_value == pytest.approx(sample.optimum, abs=1e-9)
    assert "converged" in repr(result)
    proved = result.optima.gain_left == 0
    np.testing.assert_equal(result.optima.bound, result.upper_value if proved else np.nan)
    np.testing.assert_allclose(result.psi(result.xu), result.xl, atol=1e-6)

    assert_saved_whole(result, path, tmp_path)


@pytest.mark.parametrize("name", [*NAMES, "many", "game", "front"])
def test_a_result_of_format_3_loses_nothing(name, tmp_path):
    path = FIXTURES / f"result-3-{name}.npz"
    result = bq.Result.load(path)
    assert np.all(result.success)
    assert "converged" in repr(result)
    assert np.isnan(result.worst_tie).all()
    assert np.shape(result.worst_tie) == np.shape(result.status)
    assert all(line.startswith("on the") for line in np.ravel(result.lower_solve))
    if name in NAMES:
        assert result.upper_value == pytest.approx(samples()[name].optimum, abs=1e-9)
    assert_saved_whole(result, path, tmp_path)


def assert_saved_whole(result, path, folder):
    result.save(folder / "again.npz")
    with np.load(path) as old, np.load(folder / "again.npz") as new:
        for key in set(old) - {"header"}:
            np.testing.assert_array_equal(new[key], old[key], err_msg=key)


@pytest.mark.parametrize("stage", ["midway", "finished"])
@pytest.mark.parametrize("name", NAMES)
def test_a_checkpoint_of_format_2_resumes_with_its_history_and_counts(name, stage, tmp_path):
    sample = samples()[name]
    path = shutil.copy(FIXTURES / f"checkpoint-2-{name}-{stage}.npz", tmp_path)
    with np.load(path) as old:
        assert old["state.run.done"] == (stage == "finished")
        assert ("state.run.words" in old) == name.startswith("host")
        history, counts = old["known.history"][:, 0], old["known.counts"]
    result = bq.solve(sample.problem, sample.method, checkpoint=path)
    sign = -1 if sample.problem.upper.maximize else 1
    assert (sign * result.history.upper_value[: len(history)]).tolist() == history.tolist()
    assert np.all(np.array(result.evaluations) >= counts)
    assert result.success
    assert result.upper_value == pytest.approx(sample.optimum, abs=1e-7)
