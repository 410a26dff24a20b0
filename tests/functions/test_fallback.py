"""Whatever fails in reading a formula, the answer is still right, and the result says why."""

import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

import bleaq_jax as bq
from bleaq_jax import internals
from bleaq_jax.follower import choice
from bleaq_jax.functions import conditions, convexity, dependence, obstacles, slips, structure
from bleaq_jax.functions.oracle import EvaluationCounter, Oracle
from bleaq_jax.functions.reading import read
from bleaq_jax.numerics.host.simplex import never
from bleaq_jax.runtime.programs import Binder, on_host

pytestmark = pytest.mark.planted
FAILED = "failed (KeyError: 'renamed')"


def broken(*_, **__):
    raise KeyError("renamed")


@pytest.fixture(autouse=True)
def forgetful():
    caches = structure.degrees_of, convexity._remembered, obstacles._operation_in
    for cache in caches:
        cache.cache_clear()
    yield
    for cache in caches:
        cache.cache_clear()


def problem(f, m=1):
    """If the follower copies `xu`, the optimum is 1/2 at 1/2."""
    upper = bq.Level(lambda x, y: (x[0] - 1) ** 2 + y[0] ** 2, (-2, 2))
    return bq.Problem(upper, bq.Level(f, (np.full(m, -2.0), 2)))


def looped(x, y):
    return lax.scan(lambda total, v: (total + jnp.cosh(v - x[0]), None), 0.0, y)[0]


def kinked(x, y):
    return jnp.sum(jnp.abs(y - x))


@pytest.mark.parametrize(
    ("owner", "name", "f", "subject"),
    [
        (internals, "parameters", looped, "the formulas"),
        (structure._Reader, "step", looped, "the lower level's structure"),
        (structure, "owners_of", kinked, "the lower level's structure"),
        (convexity.Reader, "body", looped, "the convexity"),
    ],
    ids=["recording", "degrees", "lifting", "convexity"],
)
@pytest.mark.slow
@pytest.mark.every_way
def test_the_search_takes_over(monkeypatch, owner, name, f, subject):
    monkeypatch.setattr(owner, name, broken)
    result = bq.solve(problem(f))
    assert result.lower_solve.endswith(f"not recognised: reading {subject} {FAILED}")
    assert (result.success, result.certified) == (True, False)
    assert result.upper_value == pytest.approx(0.5, abs=1e-5)


@pytest.mark.parametrize("name", ["scan", "gather", "integer_pow", "reduce_max", "brand_new"])
def test_a_primitive_with_other_parameters(name):
    same = Primitive(name)
    same.def_impl(lambda x: x)
    same.def_abstract_eval(lambda x: x)
    ad.deflinear2(same, lambda cotangent, _: [same.bind(cotangent)])
    batching.defvectorized(same)
    mlir.register_lowering(same, lambda _, x: [x])
    result = bq.solve(problem(lambda x, y: jnp.sum((same.bind(y) - x) ** 2)))
    assert result.success
    assert result.upper_value == pytest.approx(0.5, abs=1e-5)
    assert result.certified or "failed (KeyError" in result.lower_solve


def test_only_the_leader_is_not_read(monkeypatch):
    real = structure._read
    monkeypatch.setattr(
        structure, "_read", lambda f, leader: (broken if leader else real)(f, leader)
    )
    result = bq.solve(problem(lambda x, y: jnp.sum((y - x) ** 2), m=12))
    assert result.lower_solve.endswith(f"QP; reading the upper level's structure {FAILED}")
    assert result.certified
    assert result.upper_value == pytest.approx(0.5)


def test_whole_numbers_are_enumerated_all_the_same(monkeypatch):
    monkeypatch.setattr(structure._Reader, "step", broken)
    lower = bq.Level(lambda x, y: (y[0] - x[0]) ** 2, (0, 3), integer=True)
    upper = bq.Level(lambda x, y: (x[0] - 3) ** 2 + 2 * y[0] ** 2, (0, 3), integer=True)
    result = bq.solve(bq.Problem(upper, lower))
    assert result.lower_solve.startswith("on the host, by enumeration; reading the lower")
    assert result.upper_value == 6


def test_an_obstacle_that_cannot_be_named(monkeypatch):
    monkeypatch.setattr(obstacles, "_culprit", broken)
    assert obstacles.obstacle_in(read(problem(looped))) == f"reading the obstacle {FAILED}"


def test_indices_that_cannot_be_checked(monkeypatch, caplog):
    monkeypatch.setattr(slips, "_search", broken)
    assert bq.solve(problem(lambda x, y: 7 * (y[0] - x[0]) ** 2)).certified
    assert f"reading the indices {FAILED}, so they are not checked" in caplog.messages


def test_without_a_pattern_the_algebra_is_dense_or_there_is_none(monkeypatch):
    monkeypatch.setattr(dependence, "_step", broken)
    monkeypatch.setattr(choice, "SPARSE_ABOVE", 0)
    lower = bq.Level(lambda x, y: jnp.sum((y - x) ** 2), (np.zeros(99), 2), lambda x, y: y[0] - 1)
    given, why = bq.Problem(problem(kinked).upper, lower), f"reading the sparsity {FAILED}"
    result = bq.solve(given)
    assert (result.certified, result.lower_solve) == (True, f"on the host, as a convex QP; {why}")
    assert result.upper_value == pytest.approx(0.5)
    for module in (choice, conditions):
        monkeypatch.setattr(module, "LARGEST", 50)
    with pytest.raises(choice.NotConvex, match="reading the sparsity failed"):
        choice.follower_for(
            Oracle(on_host(read(given)), Binder(), EvaluationCounter()), never, True
        )


def test_the_users_own_error_is_not_caught():
    with pytest.raises(KeyError, match="renamed"):
        bq.solve(problem(broken))
