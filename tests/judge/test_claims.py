"""Models on which a solver's word, a box's width or a lucky descent would give a false claim."""

import itertools
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from tiers import slow_among

import bleaq_jax as bq
from bleaq_jax import Level
from bleaq_jax.follower.host import tree
from bleaq_jax.follower.host.convex import Convex
from bleaq_jax.functions.reading import read
from bleaq_jax.numerics.host.simplex import Outcome, Simplex
from bleaq_jax.runtime import programs
from bleaq_jax.runtime.running import with_regions

INF = np.inf
WORTH, LOAD = np.random.default_rng(7).integers(4, 25, (2, 15)) * 1.0
PACKS = np.array(list(itertools.product([0.0, 1.0], repeat=15)))
ITEMS = np.zeros(15), 1


def counting(objective, top=3, **options):
    return Level(objective, (0, top), integer=True, **options)


def indifferent(high=10):
    """y[0] = x, and the others may be anything."""
    return Level(lambda x, y: y[0], ([0, 0, 0], high), lambda x, y: x[0] - y[0])


def market(**options):
    """Rivals hold 70 of the 85 wanted, so 15 sell at 90; 50 sell at 12, which earns less."""
    seller = Level(lambda q, g, m: -m.eq[0] * g[0], (0, 80), maximize=True, multipliers=True)
    buyer = Level(
        lambda q, g: jnp.array([0, 6, 12, 90]) @ g,
        (0, [INF, 35, 35, 200]),
        lambda q, g: g[0] - q[0],
        lambda q, g: g.sum() - 85,
    )
    return bq.Problem(seller, buyer, **options)


def packing(leader, rows, objective=lambda x, y: -WORTH @ y):
    return bq.Problem(leader, Level(objective, ITEMS, rows, integer=True))


def stiff(x, y):
    return -jnp.array([9.0, 14, 20, 21]) @ y + 1e6 * (jnp.array([2.0, 5, 11, 17]) @ y - x[0]) ** 2


PROVED = {
    "a limit that is infinite at one xu": (
        packing(
            counting(lambda x, y: (x[0] - 2) ** 2 + WORTH @ y / 1e3),
            lambda x, y: LOAD @ y - 70 * jnp.log(x[0]),
        ),
        (PACKS @ WORTH)[70 * np.log(2) >= PACKS @ LOAD].max() / 1e3,
    ),
    "a big M": (
        packing(
            counting(lambda x, y: x[0] + WORTH @ y, 1),
            lambda x, y: [LOAD @ y - 50, y[:5].sum() - 1e11 * x[0]],
        ),
        (PACKS @ WORTH)[(PACKS @ LOAD <= 50) & ~PACKS[:, :5].any(axis=1)].max(),
    ),
    "a big M on the follower's own switch": (
        bq.Problem(
            counting(lambda x, y: y[0] + x[0], 1),
            Level(
                lambda x, y: 4 * y[0] + y[1] + 3 * y[2],
                (0, [1, 50, 40]),
                lambda x, y: [3 - y[1] - y[2], y[1] - 1e12 * y[0]],
                integer=[True, False, True],
            ),
        ),
        1,
    ),
    "a semidefinite penalty on whole numbers": (
        packing(
            Level(lambda x, y: WORTH @ y, (55, 55), integer=True),
            None,
            lambda x, y: 1e5 * (LOAD @ y - x[0]) ** 2 - WORTH @ y,
        ),
        (PACKS @ WORTH)[PACKS @ LOAD == 55].max(),
    ),
    "costs eleven decades apart": (
        bq.Problem(
            counting(lambda x, y: y[1] - 2 * x[0]),
            Level(
                lambda x, y: 1e11 * y[0] - y[1], ([0, 0], 9), lambda x, y: y[1] - y[0] - x[0] - 1
            ),
        ),
        -2,
    ),
    "a small slope over a long way": (
        bq.Problem(
            Level(lambda x, y: x[0] + y[1] / 4e9, (0, 1)),
            Level(
                lambda x, y: y[0] - 1e-9 * y[1],
                ([0, 0], INF),
                lambda x, y: [x[0] - y[0], y[1] - 8e9],
            ),
        ),
        2,
    ),
    "infinite capacities at both levels": (
        bq.Problem(
            Level(lambda x, y: y[1] - x[0] / 2, (0, 6), lambda x, y: y - jnp.array([INF, 9])),
            Level(
                lambda x, y: y[0] + 3 * y[1],
                ([0, 0], 20),
                lambda x, y: y - jnp.array([2, INF]),
                lambda x, y: y.sum() - x[0],
            ),
        ),
        -1,
    ),
    "a leader that the rows pin": (
        bq.Problem(
            Level(lambda x, y: 1 + y[0] - x[0], (0, INF)),
            Level(lambda x, y: y[0], (0, 10), lambda x, y: x[0] + y[0]),
        ),
        1,
    ),
    "a semidefinite penalty of the leader": (
        bq.Problem(
            Level(lambda x, y: 1e6 * (x[0] - y[0] - x[1]) ** 2 - 0.1 * x[1], ([0, 0], [200, 100])),
            Level(lambda x, y: y[0], (0, 10), lambda x, y: 1 - y[0]),
        ),
        -10,
    ),
    "a concave kink over ties": (
        bq.Problem(counting(lambda x, y: x[0] - jnp.abs(y[1] - 2)), indifferent()),
        -8,
    ),
    "a large term that the follower cannot move": (
        bq.Problem(
            counting(lambda x, y: x[0] - y[0]), counting(lambda x, y: 0.01 * y[0] + 1e9 * x[0], 10)
        ),
        0,
    ),
}


@pytest.mark.parametrize("name", PROVED)
def test_the_true_optimum_is_found_and_certified(name):
    problem, best = PROVED[name]
    result = bq.solve(problem)
    assert (result.success, result.certified) == (True, True)
    assert result.upper_value == pytest.approx(best, abs=1e-6)


FOUND = {
    "a price that jumps": (market(), 1350),
    "a pessimist at that price": (market(pessimistic=True), 1350),
    "a pessimist's worst corner": (
        bq.Problem(
            Level(lambda x, y: x[0] + (y[1] - 3) ** 2, (0, 3)), indifferent(), pessimistic=True
        ),
        49,
    ),
    "a pessimist's endless worst case": (
        bq.Problem(
            counting(lambda x, y: x[0] + jnp.maximum(2 - x[0], 0) * y[1]),
            indifferent(INF),
            pessimistic=True,
        ),
        2,
    ),
    "feasible only at a tie": (
        bq.Problem(
            Level(lambda x, y: x[0] + y[0], (0, 2), lambda x, y: [2 - y[0], y[0] - 3]),
            Level(lambda x, y: (jnp.exp(x[0]) - 2) * y[0], (0, 5)),
        ),
        2 + np.log(2),
    ),
    "NaN in most of the box": (
        bq.Problem(
            Level(lambda x, y: (y[0] - 1) ** 2, (0, 10)),
            Level(lambda x, y: (y[0] - jnp.sqrt(x[0] - 7)) ** 2, (0, 5)),
        ),
        0,
    ),
    "a narrow basin beside a wide one": (
        bq.Problem(
            Level(lambda x, y: y[0] / 10 - 2 * jnp.exp(-(((y[0] - 7.3) / 0.1) ** 2)), (0, 10)),
            Level(lambda x, y: (y[0] - x[0]) ** 2, (0, 10)),
        ),
        -1.2700125,
    ),
}


@pytest.mark.parametrize("name", slow_among(FOUND, "a pessimist at that price"))
def test_success_is_at_the_optimum(name):
    problem, best = FOUND[name]
    for seed in range(2):
        result = bq.solve(problem, seed=seed)
        assert result.success
        assert result.upper_value == pytest.approx(best, rel=1e-5, abs=1e-7)


def test_a_leader_without_a_floor_among_the_ties_is_unbounded():
    result = bq.solve(bq.Problem(counting(lambda x, y: x[0] - y[1]), indifferent(INF)))
    assert (result.status, result.optima.gain_left > 0) == (bq.Status.UPPER_UNBOUNDED, True)


def test_respond_and_verify_see_past_a_stiff_penalty():
    problem = bq.Problem(Level(lambda x, y: x[0], (0, 35)), Level(stiff, (np.zeros(4), 1)))
    assert bq.respond(problem, [12.5]) == pytest.approx([1, 1, 0.5, 0], abs=1e-6)
    assert bq.verify(problem, [12.5], bq.respond(problem, [12.5])).ok
    assert not bq.verify(problem, [12.5], [1, 0, 10.5 / 11, 0]).ok


def test_verify_is_not_blinded_by_a_costly_variable_in_a_wide_box():
    follower = Level(lambda x, y: y[0] + 1e5 * y[1], ([0, 0], [5, 1e9]))
    found = bq.verify(bq.Problem(Level(lambda x, y: x[0], (0, 1)), follower), [1], [5, 0])
    assert (found.ok, found.follower_gap) == (False, 5)


@pytest.mark.slow
def test_more_ties_than_the_tree_lists():
    follower = Level(lambda x, y: y[0], ([0, 0, 0], 60), lambda x, y: x[0] - y[0], integer=True)
    leader = counting(lambda x, y: x[0] + (y[1] - 40) ** 2 + (y[2] - 25) ** 2, 1)
    assert bq.solve(bq.Problem(leader, follower)).upper_value == 0
    assert not bq.solve(bq.Problem(leader, follower, pessimistic=True)).verified


def test_a_solver_that_always_errs_gets_nothing_verified(monkeypatch):
    def spoilt(self, z, found):
        z[self.system.layout.v] = self.system.high[self.system.layout.v]
        return found.outcome

    monkeypatch.setattr(Convex, "_write", spoilt)
    follower = Level(lambda x, y: y[0], (0, 5), lambda x, y: x[0] - y[0])
    problem = bq.Problem(counting(lambda x, y: x[0] - y[0]), follower)
    result = bq.solve(problem)
    assert (result.verified, result.status) == (False, bq.Status.CHECK_FAILED)
    assert not bq.verify(problem, [1], [5]).ok


def test_a_wrong_solver_is_beaten_even_if_the_right_answer_suits_the_leader():
    follower = Level(lambda x, y: (y[0] - x[0]) ** 2, (0, 5), solver=lambda x, y: x / 3)
    result = bq.solve(bq.Problem(Level(lambda x, y: (x[0] - 2) ** 2 - y[0], (0, 5)), follower))
    assert (result.status, result.verified) == (bq.Status.SOLVER_BEATEN, False)


@pytest.mark.parametrize(
    ("objective", "rows"),
    [
        (lambda x, y: (y[0] - x[0]) ** 2 + 1e8, None),
        (lambda x, y: -y[0], lambda x, y: 1e-8 * (y - x)),
    ],
    ids=["a large constant", "a row in small units"],
)
def test_a_wrong_solver_is_beaten_in_any_units(objective, rows):
    follower = Level(objective, (0, 10), rows, solver=lambda x, y: x + 2)
    result = bq.solve(bq.Problem(Level(lambda x, y: (x[0] - 1) ** 2, (0, 5)), follower))
    assert (result.status, result.verified) == (bq.Status.SOLVER_BEATEN, False)


@pytest.mark.parametrize(
    ("objective", "width"),
    [
        (lambda x, y: jnp.cosh(jnp.log1p(y[0]) - x[0]), 10),
        (lambda x, y: jnp.log1p(y[0]) - 100 * (y[0] / 1e13) ** 2, 1e13),
    ],
    ids=["worse far out", "best at the bound"],
)
def test_a_huge_box_is_narrowed_only_where_it_stands_for_none(objective, width):
    problem = bq.Problem(Level(lambda x, y: x[0], (0, 1)), Level(objective, (0, 1e13)))
    model, _ = with_regions(read(problem))
    assert model.lower.region[1] == pytest.approx([width])


@pytest.mark.slow
def test_a_bound_that_stands_for_none_is_seen_through_or_verifies_nothing():
    follower = Level(lambda x, y: y[0] - (2 + x[0]) * jnp.log(y[0]), (1e-9, 1e15))
    problem = bq.Problem(Level(lambda x, y: x[0], (0, 1)), follower)
    assert bq.respond(problem, [0.5]) == pytest.approx([2.5], abs=1e-6)
    assert not jax.jit(lambda xl: bq.verify(problem, [0.5], xl).ok)(jnp.array([1e-9]))


def test_highs_alone_certifies_nothing(monkeypatch):
    monkeypatch.setattr(tree, "MOST_NODES", 1)
    result = bq.solve(PROVED["a big M"][0])
    assert (result.verified, result.certified, result.optima.gain_left > 0) == (True, False, True)


def test_the_tree_takes_over_where_highs_gives_up(monkeypatch):
    monkeypatch.setattr(Simplex, "_branch", lambda *_: (Outcome.GAVE_UP, None))
    problem, best = PROVED["a big M"]
    result = bq.solve(problem)
    assert (result.upper_value, result.certified, result.optima.gain_left) == (best, True, 0)


def test_a_followers_tree_heeds_the_clock(monkeypatch):
    """Even loads never meet an odd target, so no node is pruned."""
    clock = itertools.count()
    monkeypatch.setattr(programs, "time", SimpleNamespace(perf_counter=clock.__next__))
    leader = Level(lambda x, y: x[0], (90, 90), integer=True)
    problem = packing(leader, None, lambda x, y: (2 * LOAD @ y - 2 * x[0] - 1) ** 2)
    result = bq.solve(problem, budget=bq.Budget(seconds=50))
    assert (result.status, result.certified) == (bq.Status.BUDGET_SPENT, False)
    assert next(clock) < 100


@pytest.mark.slow
def test_a_loose_kink_in_a_far_too_wide_box_is_searched_at_its_own_scale():
    upper = Level(lambda x, y: (x[0] - 1) ** 2 + y[1] ** 2, (0, 2))
    lower = Level(
        lambda x, y: (y[0] - x[0]) ** 2 + (jnp.abs(y[1]) - 2) ** 2, ([-1e9, -3], [1e9, 3])
    )
    result = bq.solve(bq.Problem(upper, lower))
    assert (result.success, result.certified) == (True, False)
    assert (result.upper_value, result.lower_value) == pytest.approx((4, 0), abs=1e-6)
