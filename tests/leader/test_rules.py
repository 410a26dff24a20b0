"""The rules that both drivers share, on the host and traced."""

import jax
import numpy as np
import pytest

from bleaq_jax import Status
from bleaq_jax.leader import breeding, closing, stopping
from bleaq_jax.leader.closing import Seen
from bleaq_jax.leader.stopping import FRUITLESS, LONG_SEARCH, Progress, Restarts

LONE = Progress(-9.0, 1, np.inf, False, False, Restarts(9, 1, 0), 0.0, 0.0)
STALLED = {"work": LONG_SEARCH, "gained_at": LONG_SEARCH / 2, "gain_left": 0.1}


@pytest.fixture(params=["host", "traced"])
def run(request):
    def on_host(rule, *arguments):
        return rule(*jax.tree.map(np.asarray, arguments))

    return on_host if request.param == "host" else lambda rule, *given: jax.jit(rule)(*given)


@pytest.mark.parametrize(
    ("changes", "ends", "confirmed"),
    [
        ({}, False, False),
        ({"covered": True}, True, True),
        ({"agreed": True}, True, True),
        ({"restarts": Restarts(9, 3, 2)}, True, True),
        ({"restarts": Restarts(9, 2, FRUITLESS)}, True, True),
        ({"restarts": Restarts(9, 1, FRUITLESS)}, False, False),
        ({"restarts": Restarts(30, 1, 3 * FRUITLESS)}, True, False),
        (STALLED | {"distinct": stopping.SAMPLE}, True, True),
        (STALLED | {"distinct": 5}, False, True),  # breeding has not had its turn
        ({"work": LONG_SEARCH, "gained_at": LONG_SEARCH / 2, "gain_left": 5.0}, False, False),
        ({"work": LONG_SEARCH, "gained_at": LONG_SEARCH / 4, "gain_left": 5.0}, False, False),
        (
            {"work": LONG_SEARCH, "gained_at": LONG_SEARCH / 4, "gain_left": 5.0, "hits": 2},
            True,
            True,
        ),
        ({"work": 3 * LONG_SEARCH, "gained_at": LONG_SEARCH / 4, "gain_left": 5.0}, True, False),
    ],
)
def test_fruitless_effort_alone_may_end_a_search_but_confirms_nothing(
    run, changes, ends, confirmed
):
    progress = LONE._replace(**changes)
    assert run(stopping.has_seen_enough, progress) == ends
    assert run(stopping.is_confirmed, progress) == confirmed


def test_a_better_optimum_voids_what_restarts_had_confirmed(run):
    assert run(stopping.after_restart, Restarts(5, 2, 3), False, True) == (5, 3, 4)
    assert run(stopping.after_restart, Restarts(5, 2, 3), True, True) == (5, 1, 0)


@pytest.mark.parametrize(
    ("feasible", "confirmed", "seen", "status"),
    [
        (True, True, Seen(True, True, True), Status.CONVERGED),
        (True, False, Seen(True, True, False), Status.UNCONFIRMED),
        (False, True, Seen(True, True, True), Status.UPPER_INFEASIBLE),
        (False, True, Seen(True, False, True), Status.LOWER_UNBOUNDED),
        (False, True, Seen(True, False, False, True), Status.CHECK_FAILED),
        (False, True, Seen(True, False, False), Status.LOWER_INFEASIBLE),
        (False, True, Seen(False, False, False), Status.NOT_FINITE),
    ],
)
def test_the_status_names_the_first_cause(run, feasible, confirmed, seen, status):
    assert run(closing.ending, False, feasible, confirmed, seen) == status


def test_both_drivers_breed_the_same_children_each_near_its_parent():
    rng, n, count = np.random.default_rng(0), 6, 50 * breeding.CYCLE
    given = rng.uniform(size=(5, n)), np.arange(5.0), np.arange(count)
    draw = rng.uniform(size=(breeding.DRAWS + n, count))
    xu, near = breeding.children(*given, draw, 1e-2)
    traced = jax.jit(breeding.children)(*given, draw, 1e-2)
    assert isinstance(xu, np.ndarray)
    np.testing.assert_allclose(traced[0], xu, atol=1e-12)
    np.testing.assert_array_equal(traced[1], near)

    # Without mutation, and with crossover weights of zero, a child is a copy of that parent.
    draw[6:8] = draw[breeding.DRAWS :] = 1
    xu, near = breeding.children(*given, draw, 1e-2)
    stays = np.arange(count) % breeding.CYCLE != 5
    np.testing.assert_array_equal(xu[stays], given[0][near[stays]])
    assert set(near) == set(range(5))
