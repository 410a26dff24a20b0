"""`jit`, `vmap` and `grad` change no answer of the search on the host."""

import itertools
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from stand_in import assert_same

import bleaq_jax as bq
from bleaq_jax.result import tidy
from bleaq_jax.runtime.engines import _libraries, hosting
from bleaq_jax.runtime.programs import on_host
from bleaq_jax.runtime.transformed import with_points

both_precisions = pytest.mark.parametrize("x64", [True, False], ids=["float64", "float32"])


def assert_as_outside(inside, outside):
    """In every field, to the bit, apart from the padding."""
    assert_same(tidy(inside), with_points(outside, len(inside.psi._fit.inputs)))


def toll(free=6.0, cap=20.1, **options):
    """Two units go by a toll road that costs 1.1, or by a free one: revenue is 2·(free - 1.1)."""
    upper = bq.Level(lambda x, y, p: x[0] * y[0], (0, cap), maximize=True, **options)
    lower = bq.Level(
        lambda x, y, p: (1.1 + x[0]) * y[0] + p * y[1], ([0, 0], 9), eq=lambda x, y, p: y.sum() - 2
    )
    return bq.Problem(upper, lower, free)


def interdiction():
    profit, weight, price = np.random.default_rng(0).integers(1, 30, (3, 6))
    room, purse, box = weight.sum() // 2, price.sum() // 3, (np.zeros(6), 1)
    upper = bq.Level(lambda x, y: profit @ y, box, lambda x, y: price @ x - purse, integer=True)
    lower = replace(upper, ineq=lambda x, y: [weight @ y - room, x + y - 1], maximize=True)
    sets = np.array(list(itertools.product((0, 1), repeat=6)))
    packs, plans = sets[sets @ weight <= room], sets[sets @ price <= purse]
    return bq.Problem(upper, lower), np.where(plans @ packs.T == 0, packs @ profit, 0).max(1).min()


def tracking(shift=0.0, seen=lambda y: y, **options):
    """The follower answers x + shift, so the leader does best with x = 2 - shift / 2."""
    upper = bq.Level(lambda x, y: (x[0] - 1) ** 2 + (seen(y)[0] - 3) ** 2, (0, 5))
    return bq.Problem(upper, bq.Level(lambda x, y: (y[0] - x[0] - shift) ** 2, (0, 5), **options))


def priced():
    upper = bq.Level(lambda x, y, m: m.ineq[0] * x[0], (0, 4), maximize=True, multipliers=True)
    lower = bq.Level(lambda x, y: (y[0] - 4) ** 2, (-9, 9), lambda x, y: y[0] - x[0])
    return bq.Problem(upper, lower), 8


def pessimistic():
    upper = bq.Level(lambda x, y: (x[0] - 1) ** 2 + y[0] - y[1], (0, 3))
    lower = bq.Level(lambda x, y: -y.sum(), ([0, 0], 5), lambda x, y: y.sum() - x[0])
    return bq.Problem(upper, lower, pessimistic=True), 0.75


CASES = {
    "LP": lambda: (toll(), 9.8),
    "whole numbers": interdiction,
    "solver": lambda: (tracking(solver=bq.black_box(lambda x, y: x, shape=1)), 2),
    "multipliers": priced,
    "pessimistic": pessimistic,
}


@pytest.mark.parametrize("name", CASES)
def test_jit_changes_no_field(name):
    problem, best = CASES[name]()
    inside = jax.jit(bq.solve)(problem)
    assert inside.success
    assert inside.certified
    assert inside.upper_value == pytest.approx(best, abs=1e-6)
    assert_as_outside(inside, bq.solve(problem))


@both_precisions
def test_a_sweep_over_params_seeds_and_guesses(x64):
    def run(free, seed, x0):
        return bq.solve(toll(free), seed=seed, x0=x0)

    with jax.enable_x64(x64):
        given = jnp.array([3.0, 6.0, 30.0]), jnp.arange(3), jnp.array([1.0, 2.0, 3.0])
        for sweep in (jax.vmap(run), jax.jit(jax.vmap(run))):
            results = sweep(*given)
            assert_allclose(results.upper_value, [3.8, 9.8, 40.2], 1e-6)
            assert results.certified.all()
            for lane in range(3):
                assert_as_outside(results[lane], run(*(values[lane] for values in given)))


@both_precisions
def test_functions_may_close_over_large_traced_arrays_and_keys(x64):
    def run(table, key):
        def seen(y):
            return y + table.mean() + 0 * jax.random.uniform(key, dtype=np.float32)

        return bq.solve(tracking(seen=seen, integer=True), seed=key)

    with jax.enable_x64(x64):
        table, key = jnp.full(2**18, 2.25), jax.random.key(7)
        inside = jax.jit(run)(table, key)
        assert_allclose([inside.upper_value, *inside.xl], [0.25**2, 1], 1e-6)
        assert_as_outside(inside, run(table, key))


@both_precisions
def test_a_plain_solve_beside_one_that_waits_in_xlas_queue(x64):
    later = jax.jit(lambda table: bq.solve(toll(table[0, 0] / 256)))
    with jax.enable_x64(x64):
        ones = jnp.ones((1536, 1536))
        later(ones).xu.block_until_ready()
        queued = later(ones @ ones)  # its operand is not ready, so one of XLA's threads runs it
        free = jnp.full((), 6.0, float)
        assert on_host(free).is_ready()  # else the next line may never end
        assert_as_outside(queued, bq.solve(toll(free)))


def test_runs_that_overlap_give_blas_its_threads_back():
    def threads():
        return {library["num_threads"] for library in _libraries().info()}

    before, second = threads(), hosting()
    with ThreadPoolExecutor(1) as other:
        with hosting():
            other.submit(second.__enter__).result()
            during = threads()
        other.submit(second.__exit__, None, None, None).result()
    assert (during, threads()) == ({1}, before)


def test_each_trace_sees_the_arrays_as_they_were_then():
    shift = np.ones(1)
    problem = tracking(seen=lambda y: y + shift)
    first = jax.jit(lambda: bq.solve(problem).xu[0])
    assert first() == pytest.approx(1.5)
    shift[0] = 2
    assert (first(), bq.solve(problem).xu[0]) == pytest.approx((1.5, 1))


@both_precisions
def test_invalid_traced_bounds_are_a_status_of_their_lane(x64):
    with jax.enable_x64(x64):
        caps = jnp.array([3, -1, np.nan, np.inf])
        results = jax.vmap(lambda cap: bq.solve(toll(cap=cap)))(caps)
    good, bad = bq.Status.CONVERGED, bq.Status.INVALID_BOUNDS
    assert results.status.tolist() == [good, bad, bad, good]
    assert results.success.tolist() == results.verified.tolist() == [True, False, False, True]
    assert_allclose(results.upper_value, [6, np.nan, np.nan, 9.8], 1e-6)
    assert "reversed or NaN" in str(results[1])


def test_traced_bounds_of_whole_numbers_are_rounded_in():
    def run(low, high):
        problem = toll()
        upper = replace(problem.upper, bounds=(low, high), integer=True)
        return bq.solve(replace(problem, upper=upper))

    results = jax.vmap(run)(jnp.array([0, 4.1, 0.2, 0]), jnp.array([3.7, 9, 0.8, np.inf]))
    assert_allclose(results.upper_value, [6, 0, np.nan, 8])
    assert results.status[2] == bq.Status.INVALID_BOUNDS
    with pytest.raises(TypeError, match="integer must be known while tracing"):
        jax.jit(lambda mask: toll(integer=mask))(True)


@pytest.mark.parametrize(
    "budget", [bq.Budget(generations=1), bq.Budget(evaluations=60), bq.Budget(generations=5000)]
)
def test_a_budget_holds_as_outside(budget):
    inside = jax.jit(lambda problem: bq.solve(problem, budget=budget))(toll())
    assert sum(inside.evaluations[:4]) <= (budget.evaluations or np.inf)
    assert_as_outside(inside, bq.solve(toll(), budget=budget))


@both_precisions
@pytest.mark.parametrize("outer", [lambda f: f, jax.jit], ids=["alone", "jit"])
def test_slopes_in_params_and_bounds(outer, x64):
    slopes = outer(jax.grad(lambda *given: bq.solve(toll(*given)).upper_value, (0, 1)))
    with jax.enable_x64(x64):
        assert_allclose([slopes(6.0, 20.0), slopes(6.0, 3.0)], [[2, 0], [0, 2]], atol=1e-5)
        assert np.isnan(slopes(6.0, -1.0)).all()


def test_slopes_through_multipliers_but_not_whole_numbers():
    def rent(wish):
        problem = priced()[0]
        lower = replace(problem.lower, objective=lambda x, y: (y[0] - wish) ** 2)
        return bq.solve(replace(problem, lower=lower)).upper_value  # wish² / 2

    assert_allclose(jax.jit(jax.vmap(jax.grad(rent)))(jnp.array([3.0, 4.0])), [3, 4], 1e-6)
    with pytest.raises(TypeError, match="cannot be differentiated with integer"):
        jax.jit(jax.grad(lambda free: bq.solve(toll(free, integer=True)).upper_value))(6.0)


@pytest.mark.slow
def test_a_lane_that_is_not_convex_gets_the_compiled_search_inside_the_callback():
    def run(curvature):
        upper = bq.Level(lambda x, y: (x[0] - 0.5) ** 2 + y[0], (0, 1))
        lower = bq.Level(lambda x, y: curvature * (y[0] - x[0]) ** 2, (-1, 3))
        return bq.solve(bq.Problem(upper, lower))

    results = jax.jit(jax.vmap(run))(jnp.array([1.0, -1.0]))
    assert results.success.all()
    assert results.certified.tolist() == [True, False]
    assert_allclose([results.xu[0, 0], results.xl[0, 0]], [0, 0], atol=1e-7)
    assert_allclose([results.xu[1, 0], results.xl[1, 0]], [1, -1], atol=1e-6)  # a tie


def test_an_error_on_the_host_keeps_its_message():
    def unlicensed(x, y):
        raise LookupError("no licence")

    def run(shift):
        return bq.solve(tracking(shift, solver=bq.black_box(unlicensed, shape=1))).upper_value

    with pytest.raises(jax.errors.JaxRuntimeError, match="LookupError: no licence"):
        jax.jit(run)(0.0).block_until_ready()
    with pytest.raises(LookupError, match="no licence"):
        jax.grad(run)(0.0)


@pytest.mark.parametrize("integer", [True, False], ids=["on the host", "compiled"])
def test_a_rule_that_closes_over_a_traced_value_is_refused(integer):
    def run(factor):
        scaled = jax.custom_jvp(lambda y: factor * y)
        scaled.defjvp(lambda primals, tangents: (scaled(*primals), factor * tangents[0]))
        return bq.solve(tracking(seen=scaled, integer=integer))

    with pytest.raises(TypeError, match="upper level: a custom derivative rule cannot close over"):
        jax.jit(run)(2.0)


def test_a_rule_may_take_a_traced_value():
    times = jax.custom_jvp(lambda factor, y: factor * y)
    times.defjvp(lambda p, t: (times(*p), p[0] * t[1] + t[0] * p[1]))

    def run(factor):
        return bq.solve(tracking(seen=lambda y: times(factor, y), integer=True))

    assert jax.jit(run)(3.0).upper_value == pytest.approx(0, abs=1e-9)


def test_solve_many_is_refused():
    with pytest.raises(ValueError, match="solve_many cannot be used under jit or vmap"):
        jax.jit(lambda: bq.solve_many(toll(), seeds=2))()


@both_precisions
def test_verify_finds_what_it_finds_outside(x64):
    def check(xl, cap):
        return bq.verify(toll(cap=cap, integer=True), [4], xl)

    with jax.enable_x64(x64):
        answers, caps = jnp.array([[2.0, 0], [0, 2], [2, 0]]), jnp.array([9.0, 9, -1])
        found = jax.jit(jax.vmap(check))(answers, caps)
        assert found.ok.tolist() == [True, False, False]
        assert_allclose(found.follower_gap, [0, 1.8, np.nan], 1e-6)
        assert found.xl[1].tolist() == check(answers[1], 9.0).xl.tolist() == [2, 0]
