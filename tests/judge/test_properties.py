"""The model decides, not its spelling: random small problems against exact oracles."""

import itertools
from types import SimpleNamespace
from unittest.mock import patch

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from polygons import BOX, REACH, ROWS, M, N, draw, exact_optimum, follower, leader, limits

import bleaq_jax as bq
from bleaq_jax.follower import choice
from bleaq_jax.runtime import programs

quickly = settings(max_examples=40, deadline=None, derandomize=True, phases=[Phase.generate])
SEEDS, NO_BOUNDS = st.integers(0, 2**31), st.sampled_from([1e7, 1e12, 1e30, np.inf])


def plain(p):
    return bq.Problem(bq.Level(leader, BOX), bq.Level(follower, BOX, limits), p)


def respelt(p, rng, far):
    """Other units for each variable, row and objective; shuffled rows; and boxes as rows."""
    sizes = {"xu": N, "xl": M, "rows": ROWS + 2 * M, "f": ()}
    p = p | {name: 10 ** rng.uniform(-3, 5, size) for name, size in sizes.items()}
    order = rng.permutation(ROWS)
    p |= {"A": p["A"][order], "b": p["b"][order]}

    def rows(xu, xl, p):
        x, y = xu / p["xu"], xl / p["xl"]
        return p["rows"] * jnp.concatenate([limits(x, y, p), y - REACH, -y - REACH])

    upper = bq.Level(
        lambda xu, xl, p: leader(xu / p["xu"], xl / p["xl"], p),
        (np.full(N, -far), far),
        lambda xu, xl, p: [xu - REACH * p["xu"], -xu - REACH * p["xu"]],
    )
    lower = bq.Level(
        lambda xu, xl, p: p["f"] * follower(xu / p["xu"], xl / p["xl"], p),
        (np.full(M, -far), far),
        rows,
    )
    return bq.Problem(upper, lower, p)


def assert_proves(problem, best):
    result = bq.solve(problem)
    assert (result.success, result.certified, result.optima.gain_left) == (True, True, 0)
    assert result.upper_value == pytest.approx(best, abs=1e-6)


@quickly
@given(SEEDS, st.booleans(), st.booleans())
def test_the_optimum_is_the_exact_one(seed, curved_leader, curved_follower):
    p = draw(seed, curved_leader, curved_follower)
    assert_proves(plain(p), exact_optimum(p))


@pytest.mark.slow
@quickly
@given(SEEDS, st.booleans(), st.booleans(), NO_BOUNDS)
def test_units_idle_bounds_and_the_order_of_rows_change_no_proof(seed, bent, curved, far):
    p = draw(seed, bent, curved)
    assert_proves(respelt(p, np.random.default_rng(seed), far), exact_optimum(p))


@pytest.mark.slow
@quickly
@given(SEEDS, st.booleans(), st.integers(1, 150))
def test_a_run_that_is_stopped_anywhere_proves_nothing_false(seed, curved, ticks):
    p = draw(seed, curved, curved)
    with patch.object(programs, "time", SimpleNamespace(perf_counter=itertools.count().__next__)):
        result = bq.solve(plain(p), budget=bq.Budget(seconds=ticks))
    best = exact_optimum(p)
    assert not result.verified or result.upper_value >= best - 1e-6
    assert result.optima.gain_left > 0 or result.upper_value == pytest.approx(best, abs=1e-6)


def whole_rows(xu, xl, p):
    return p["rows"] * (p["A"] @ jnp.append(xu, xl) - p["b"])


def whole_cost(xu, xl, p):
    return p["f"] * (p["d"] @ xl + p["bend"] * (p["w"] @ xl - xu[0]) ** 2)


@quickly
@given(SEEDS, st.booleans(), st.booleans())
def test_whole_numbers_against_every_pair(seed, curved, branched):
    """Small whole coefficients make many ties."""
    rng = np.random.default_rng(seed)
    p = {name: 1.0 * rng.integers(-3, 4, size) for name, size in (("c", 5), ("d", 4), ("w", 4))}
    p |= {"A": 1.0 * rng.integers(-3, 5, (2, 5)), "b": 1.0 * rng.integers(0, 9, 2)}
    p |= {"bend": float(curved), "rows": np.ones(2), "f": 1.0}
    grid, values = np.array(list(itertools.product(range(3), repeat=4))), []
    for x in range(4):
        pairs = np.hstack([np.full((len(grid), 1), x), grid])
        costs = grid @ p["d"] + p["bend"] * (grid @ p["w"] - x) ** 2
        costs[(pairs @ p["A"].T > p["b"]).any(axis=1)] = np.inf
        values += list(pairs[(costs == costs.min()) & np.isfinite(costs)] @ p["c"])

    p |= {"rows": 10 ** rng.uniform(-3, 5, 2), "f": 10 ** rng.uniform(-3, 5)}
    upper = bq.Level(lambda xu, xl, p: p["c"] @ jnp.append(xu, xl), (0, 3), integer=True)
    lower = bq.Level(whole_cost, (np.zeros(4), 2), whole_rows, integer=True)
    with patch.dict(choice.TRIED_ALL, traced=0 if branched else 2**14):
        assert_proves(bq.Problem(upper, lower, p), min(values))
