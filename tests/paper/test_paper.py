"""`BLEAQ.paper()` and `Nested()`. Whole runs share one problem, whose params change its nature."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import bleaq_jax as bq
from bleaq_jax.functions.evaluation import new_meter
from bleaq_jax.functions.scaling import task_of
from bleaq_jax.leader.traced.bookkeeping import blank_pair
from bleaq_jax.numerics.traced import randomness
from bleaq_jax.paper import follower, leader, quadratic, steady_state
from bleaq_jax.paper.state import Member
from bleaq_jax.runtime.environment import compiler_options

PAPER = bq.BLEAQ.paper()
EVALUATIONS = 499_999  # a budget from 500,000 up would compile again
KEY = np.array([0, 1], np.uint32)


def compiled(function):
    return jax.jit(function, static_argnums=0, compiler_options=compiler_options())


def upper(xu, xl, p):
    return jnp.sum((xu - 1) ** 2) + (xl[0] - 2) ** 2 + (xl[1] - p["wish"]) ** 2


def lower(xu, xl, p):
    return (xl[0] - xu[0]) ** 2 + p["kink"] * jnp.abs(xl[1]) + p["care"] * xl[1] ** 2


def ceiling(xu, xl, p):
    return xl[0] - p["ceiling"]


def game(kink=0.0, care=1.0, top=9.0, wish=1.0):
    """The follower answers (xu[0], 0), so F is 1.5 at best, at xu = (1.5, 1)."""
    box = ([-3.0, -3.0], [3.0, 3.0])
    params = {"kink": kink, "care": care, "ceiling": top, "wish": wish}
    return bq.Problem(bq.Level(upper, box), bq.Level(lower, box, ineq=ceiling), params=params)


def solve(problem, seed=0, **budget):
    return bq.solve(
        problem, PAPER, seed=seed, budget=bq.Budget(**{"evaluations": EVALUATIONS} | budget)
    )


def test_a_quadratic_follower_is_solved_and_verified():
    result = solve(game())
    assert result.success
    np.testing.assert_allclose(result.xu, [1.5, 1], atol=2e-2)
    np.testing.assert_allclose(result.xl, [result.xu[0], 0], atol=1e-7)
    assert result.evaluations.upper_derivative == result.evaluations.lower_derivative == 0
    np.testing.assert_allclose(result.psi(result.xu + 0.002), [result.xu[0] + 0.002, 0], atol=5e-4)


def test_psi_spares_most_solves_and_the_history_ends_before_the_check():
    result = solve(game())
    offspring = 2 * (result.generations - 1)
    assert 0 < result.evaluations.lower_calls - 51 < offspring / 3
    assert np.all(np.diff(result.history.upper_value) <= 0)
    assert 100 < result.evaluations.lower - result.history.lower_evaluations[-1] < 12_000


def test_an_elite_that_fails_the_check_is_returned_with_its_gap():
    problem = game(kink=1.0, wish=0.0)
    result = solve(problem)
    assert result.status == bq.Status.CHECK_FAILED
    assert not result.verified
    assert not result.success
    assert result.upper_value == result.history.upper_value[-1] == pytest.approx(0.5, abs=2e-2)
    # The follower's best value is 0, and a predicted pair would have no value at all.
    true_value = float(lower(result.xu, result.xl, problem.params))
    assert result.lower_value == pytest.approx(true_value, rel=1e-6)
    assert result.follower_gap == pytest.approx(true_value, abs=1e-7)


def test_an_indifferent_follower_favours_the_leader_during_the_search():
    assert solve(game(care=0.0)).history.upper_value[-1] == pytest.approx(0.5, abs=1e-3)


def test_the_followers_constraint_binds_predictions_and_answers():
    result = solve(game(top=0.5))
    assert result.violation < 1e-9
    assert result.upper_value == pytest.approx(3.25, abs=1e-2)


@pytest.mark.parametrize("evaluations", [10, 300, 5_000, 40_000])
def test_a_budget_caps_the_search_and_the_check_together(evaluations):
    result = solve(game(), evaluations=evaluations)
    assert result.status == bq.Status.BUDGET_SPENT
    assert result.evaluations.upper + result.evaluations.lower <= evaluations
    assert np.isfinite(result.follower_gap) == (evaluations >= 5_000)


def test_a_run_cut_short_can_be_verified_but_is_no_success():
    result = solve(game(), generations=40)
    assert (result.generations, result.status) == (40, bq.Status.BUDGET_SPENT)
    assert result.verified
    assert not result.success


def test_a_cut_before_the_first_solve_ends_with_a_check_of_the_guess():
    budget = bq.Budget(evaluations=EVALUATIONS, seconds=1e-9)
    result = bq.solve(game(), PAPER, x0=[2.0, -1.0], budget=budget)
    assert (result.generations, result.status) == (0, bq.Status.BUDGET_SPENT)
    np.testing.assert_allclose([result.xu, result.xl], [[2, -1], [2, 0]], atol=1e-6)


def test_the_seed_decides_the_run():
    first, again, other = (solve(game(), seed, generations=5).xu for seed in (3, 3, 4))
    assert np.array_equal(first, again)
    assert not np.array_equal(first, other)


def test_nested_evolves_a_follower_for_every_member():
    @compiled
    def search(method, problem):
        state = method.init(problem, KEY)
        task = task_of(problem, False).in_frame(state.run.frame)

        def step(number, state):
            stream = randomness.fork(state.run.stream, number)
            return leader.generation(task, method.approximates, state, stream)

        state = jax.lax.fori_loop(0, 25 + 150, step, state)
        return state.elite.upper[0] * task.upper.scale[0], state.run.meter.counts

    value, (upper_count, lower_count, _, _, calls) = search(bq.Nested(), game())
    assert value == pytest.approx(1.5, abs=2e-2)
    assert calls == 350
    assert upper_count == 350 + 24  # the scales take 24
    assert lower_count > 100 * calls


def test_a_call_counts_what_ran_and_evolves_only_if_the_model_fails():
    seen = []

    def watched(xu, xl, kink):
        jax.debug.callback(seen.append, xl)
        return jnp.sum((xl - xu) ** 2 + kink * jnp.abs(xl - xu))

    @compiled
    def call(_, problem):
        start, xu = jnp.full(2, 0.4), jnp.full(2, 0.7)
        return follower.respond(task_of(problem, False), xu, start, True, np.uint32(1), new_meter())

    level = bq.Level(watched, ([0.0, 0.0], [1.0, 1.0]))
    for kink, least, most, error in ((0.0, 9, 9, 1e-9), (1.0, 100, 3000, 1e-2)):
        seen.clear()
        answer, meter = call(None, bq.Problem(level, level, kink))
        jax.effects_barrier()
        assert least <= meter.counts[1] == len(seen) <= most
        np.testing.assert_allclose(answer.xl, 0.7, atol=error)


def test_the_fit_recovers_a_quadratic_from_its_valid_rows():
    hessian, gradient = np.array([[2.0, -1], [-1, 5]]), np.array([1.0, -3])
    x = np.random.default_rng(0).normal(size=(9, 2)) * [1e-2, 1]
    y = x @ gradient + np.sum(x @ hessian * x, axis=1) / 2
    y[0] = np.nan
    model = jax.jit(quadratic.fit)(x, y[:, None], np.isfinite(y), np.zeros(2))
    np.testing.assert_allclose(model.hessian, hessian, rtol=1e-8)
    np.testing.assert_allclose(model.gradients[0], gradient, rtol=1e-8)


def test_luck_has_the_papers_rates_and_challenges_two_different_members():
    luck = jax.jit(steady_state.draw_luck, static_argnums=(1, 2))(np.uint32(0), 5000, 3)
    first, second = np.asarray(luck.challenged).T
    assert np.all(first != second)
    assert set(first) == set(second) == set(range(50))
    assert np.mean(np.asarray(luck.crosses)) == pytest.approx(0.9, abs=0.01)
    assert np.mean(np.asarray(luck.mutation) != 0) == pytest.approx(0.1, abs=0.01)


def test_a_flattering_prediction_does_not_keep_its_place():
    def members(scores, tags):
        pair = blank_pair(task_of(game(), False), np.zeros((2, 2)), np.zeros((2, 2)))
        return Member(pair._replace(score=np.array(scores)), np.array(tags))

    pool = members([-9.0, 1.0], [False, True]), members([3.0, 2.0], [True, True])
    assert jax.jit(leader._survivors)(*pool).pair.score.tolist() == [1, 2]


def test_the_methods_are_distinct_keys_for_compiled_programs():
    assert len({PAPER, bq.BLEAQ.paper(), bq.Nested(), bq.Nested()}) == 2


def test_a_follower_too_large_for_a_full_quadratic_is_refused():
    with pytest.raises(ValueError, match="101 variables"):
        PAPER.init(bq.suites.smd(1, 2, 101).problem, KEY)
