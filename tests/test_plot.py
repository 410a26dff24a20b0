"""Each picture shows the numbers that it claims to."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from matplotlib.figure import Figure
from stand_in import Sampler, bowl
from tiers import slow

import bleaq_jax as bq
from bleaq_jax import plot
from bleaq_jax.studies.rows import Row

CASE, BOWL, METHOD = bq.suites.smd(1, 2, 2), bowl(), Sampler()


@pytest.fixture
def axes():
    figure = Figure()
    yield figure.subplots(1, 2)
    figure.draw_without_rendering()


def curve(ax, label):
    return next(line for line in ax.lines if line.get_label().startswith(label)).get_data()


def test_convergence_shows_each_levels_distance_to_the_optimum(axes):
    result, case = bq.solve(BOWL, METHOD), replace(CASE, upper_value=-1.0, lower_value=20.0)
    assert plot.convergence(result, axes, optimum=case, against="evaluations") is axes
    (x, upper), (_, lower) = (ax.lines[0].get_data() for ax in axes)
    assert x[-1] == result.evaluations.upper + result.evaluations.lower
    np.testing.assert_allclose(upper, result.history.upper_value + 1)
    np.testing.assert_allclose(lower, 20 - result.history.lower_value)


def test_the_band_holds_each_runs_last_value(axes):
    results = bq.solve_many(BOWL, METHOD, seeds=5)
    assert len(set(results.generations)) > 1
    plot.band(results, axes)
    x, mean = curve(axes[0], "mean")
    assert mean[-1] == pytest.approx(results.upper_value.mean())
    outline = axes[0].collections[0].get_paths()[0].vertices
    assert set(outline[outline[:, 0] == x[-1], 1]) == {f(results.upper_value) for f in (min, max)}


# Most runs end with a collapsed population.
@pytest.mark.parametrize("seed", [0, *map(slow, range(1, 4))])
def test_the_last_fit_of_psi_meets_the_true_response_near_the_answer(axes, seed):
    seen = []
    bq.solve(CASE.problem, seed=seed, callback=seen.append)
    assert plot.psi(CASE.problem, seen, axes[0], response=CASE.psi) is axes[0]
    x, true = curve(axes[0], "true response")
    np.testing.assert_allclose(true, np.arctan(x))
    fitted = curve(axes[0], f"generation {seen[-1].number}")[1]
    np.testing.assert_allclose(fitted[abs(x) < 0.1], true[abs(x) < 0.1], atol=0.05)


def test_the_landscape_traces_a_constrained_maximising_follower(axes):
    follower = bq.Level(
        lambda xu, xl, _: -((xl[0] - xu[0]) ** 2),
        (-1, 1),
        ineq=lambda xu, xl, _: xl[0] - 0.5,
        maximize=True,
    )
    result = bq.solve(BOWL, METHOD)
    plot.landscape(bq.Problem(BOWL.upper, follower, 0.5), result, axes, upper=0)
    x, best = curve(axes[0], "follower's best")
    np.testing.assert_allclose(best, np.minimum(x, 0.5), atol=0.011)
    assert np.ravel(curve(axes[1], "answer")).tolist() == [result.xu[0], result.xl[0]]
    assert axes[1].collections[0].levels[[0, -1]] == pytest.approx([-9, 0])


def test_the_landscape_names_variables_and_draws_an_equality(axes):
    upper = bq.Level(lambda xu, xl: xu["tax"] * xl["mix"][0], (0, {"tax": 1, "cap": 2}))
    lower = bq.Level(upper.objective, (0, {"mix": [1, 1]}), eq=lambda _, xl: xl["mix"].sum() - 1)
    problem = bq.Problem(upper, lower)
    answer = SimpleNamespace(
        status=0, xu={"cap": 1.0, "tax": 0.5}, xl={"mix": np.array([0.7, 0.3])}
    )
    plot.landscape(problem, answer, axes, upper="tax", lower="mix[0]", points=8)
    for ax in axes:
        assert (ax.get_xlabel(), ax.get_ylabel()) == ("tax", "mix[0]")
        np.testing.assert_allclose(ax.collections[-1].get_paths()[0].vertices[:, 1], 0.7)
    with pytest.raises(ValueError, match="such as 'cap' or 0, not 'toll'"):
        plot.landscape(problem, answer, axes, upper="toll")


def test_a_flat_or_undefined_landscape_with_open_bounds_is_still_drawn(axes):
    problem = bowl(high=np.inf, upper=lambda xu, xl, _: 1.0, lower=lambda xu, xl, _: np.nan)
    plot.landscape(problem, bq.solve(BOWL, METHOD), axes, points=5)
    notes = [ax.texts[0].get_text() for ax in axes]
    assert notes == ["F is constant in this plane", "f is not finite in this plane"]


def test_scaling_shows_medians_and_marks_sizes_with_failures(axes):
    rows = [
        Row("smd1", n, n, "default", k, "converged", n < 20, evaluations=n * k**2)
        for n in (20, 5)
        for k in (1, 2, 3)
    ]
    ax = plot.scaling([*rows, Row("broken", None, None, "default", 0)], axes[0])
    assert np.array(curve(ax, "smd1")).tolist() == [[10, 40], [20, 80]]
    assert ax.lines[1].get_xydata().tolist() == [[40, 80]]


def test_mistakes_are_named(axes):
    results = bq.solve_many(BOWL, METHOD, seeds=2)
    with pytest.raises(ValueError, match="holds many runs"):
        plot.convergence(results, axes)
    with pytest.raises(ValueError, match="must be a pair"):
        plot.band(results, axes[0])
    with pytest.raises(ValueError, match="level's 2 variables"):
        plot.landscape(BOWL, results[0], axes, upper=2)
