"""Each kind of hard problem is solved with the defaults, or ends with the right status."""

import numpy as np
import pytest
from family import Family
from kinds import LINES, PLANES

import bleaq_jax as bq
from bleaq_jax.runtime import programs

lines, planes = Family(LINES), Family(PLANES)
# Nothing tells a refiner the direction of a jump, so only evolution moves along it.
UNMET = {"leader jumps along a slope": pytest.mark.xfail(reason="a few seeds end 1e-5 short")}
# Descents keep a little away from a cone's tip, which costs the leader as much.
CONES = "a cone written as a difference of squares", "a cone written as a norm"
LONG_LINES = (
    "feasible set closes like a root",
    "narrow basin that moves",
    "follower is infinite in places",
    "follower only approaches its floor",
    "far end of a finite box",
)


def marks(family, name):
    slow = [pytest.mark.slow] if family is planes or name in LONG_LINES else []
    return [*slow, UNMET[name]] if name in UNMET else slow


CASES = [
    pytest.param(family, name, id=f"{family.dims[0]}d {name}", marks=marks(family, name))
    for family in (lines, planes)
    for name in family.members
    if name not in CONES
]


@pytest.fixture(autouse=True)
def fused(monkeypatch):
    """A family is solved often enough to be worth one program with the solver."""
    monkeypatch.setattr(programs, "_can_split", lambda _: False)


@pytest.mark.parametrize(("family", "name"), CASES)
def test_kind(family, name):
    result, best = bq.solve(family.problem(name)), family.members[name].best
    if isinstance(best, bq.Status):
        assert (result.status, result.success) == (best, False)
    else:
        assert result.success, result
        assert abs(result.upper_value - best) <= 1e-6 * (1 + abs(best))
        assert result.violation <= 1e-7


@pytest.mark.slow
@pytest.mark.parametrize("name", CONES)
def test_the_leader_gains_nothing_where_a_constraint_has_no_gradient(name):
    result = bq.solve(planes.problem(name))
    assert result.success, result
    assert 0.25 - 1e-7 < result.upper_value < 0.25 + 1e-5


@pytest.mark.parametrize("seed", range(1, 5))
def test_the_leader_gains_nothing_from_a_very_flat_follower(seed):
    result = bq.solve(lines.problem("even less curvature"), seed=seed)
    assert result.success, result
    assert result.upper_value == pytest.approx(2, abs=1e-6)


@pytest.mark.slow
def test_the_leader_follows_a_jump():
    problem = planes.problem("leader jumps along a slope")
    errors = [abs(bq.solve(problem, seed=seed).upper_value - 5) for seed in range(7)]
    assert np.median(errors) < 1e-6
    assert max(errors) < 2e-3


UNITS = [
    *({"scale": {role: factor}} for role in "FfGg" for factor in (1e-7, 1e7)),
    *({"shift": {role: 1e7}} for role in "Ff"),
    {"stretch": (1e-4, 1e3)},
    {"stretch": (1e3, 1e-4)},
]


@pytest.mark.slow
@pytest.mark.parametrize("units", UNITS, ids=str)
@pytest.mark.parametrize(
    ("name", "xu", "xl"),
    [
        ("smooth", 2, 2),
        ("linear follower", 4, 6),
        ("leader constrains the follower's variable", 1, 1),
        ("two basins, and the leader likes the worse", 0.3, 2),
    ],
)
def test_units_do_not_change_the_answer(name, xu, xl, units):
    result = bq.solve(lines.problem(name, **units))
    assert result.success, result
    found = np.concatenate([result.xu, result.xl]) / units.get("stretch", 1)
    np.testing.assert_allclose(found, [xu, xl], atol=1e-4)


@pytest.mark.slow
def test_x0_finds_a_needle_at_once():
    problem, once = lines.problem("leader has a narrow basin"), bq.Budget(generations=1)
    assert bq.solve(problem, x0=[3.0], budget=once).upper_value == pytest.approx(-1)
    assert bq.solve(problem, budget=once).upper_value > -0.999


@pytest.mark.slow
def test_a_run_cut_short_is_verified_without_success():
    result = bq.solve(planes.problem("leader has many basins"), budget=bq.Budget(generations=3))
    assert (result.status, result.generations) == (bq.Status.BUDGET_SPENT, 3)
    assert result.verified
    assert not result.success
    np.testing.assert_allclose(result.xl, result.xu, atol=1e-8)


def test_psi_reports_a_smaller_region_at_a_kink():
    smooth, kinked = (bq.solve(lines.problem(n)).psi for n in ("smooth", "redundant constraints"))
    assert smooth.high - smooth.low == pytest.approx(0.2)
    assert kinked.high - kinked.low < 0.1
    xu = np.linspace(kinked.low, kinked.high, 21)
    assert np.max(np.abs(kinked(xu) - np.minimum(xu, 1))) < 3 * kinked.error + 1e-9
