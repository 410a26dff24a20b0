"""Large followers in sparse algebra, against the dense way on the same small models."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import bleaq_jax as bq
from bleaq_jax.follower import choice
from bleaq_jax.follower.host.exact import Exact
from bleaq_jax.follower.host.interface import NotConvex, row
from bleaq_jax.functions import conditions
from bleaq_jax.functions.oracle import EvaluationCounter, Oracle
from bleaq_jax.functions.reading import read
from bleaq_jax.functions.sparsity import Pattern
from bleaq_jax.numerics.host import bundle
from bleaq_jax.numerics.host.simplex import never
from bleaq_jax.numerics.host.sparse_qp import low_rank_blocks
from bleaq_jax.runtime.programs import Binder, on_host

SPOT = np.array([0.1, 0.2, 0.3])


def homes(count=40, cost=lambda gap: gap**2, top=2.2, unit=1.0, **more):
    """Each moves its use between three hours, and the leader sets their prices."""
    rng = np.random.default_rng(0)
    wanted, weights = rng.uniform(0.5, 2, (count, 3)), rng.uniform(0.05, 0.3, (count, 1))

    def loss(x, y):
        return (SPOT - x) @ y.mean(0) + 0.05 * y.mean(0) @ y.mean(0)

    lower = bq.Level(
        lambda x, y: unit * (jnp.sum(y @ x) + jnp.sum(weights * cost(y - wanted))),
        (np.zeros((count, 3)), top),
        eq=lambda x, y: (y - wanted).sum(1) / unit,
        **more,
    )
    upper = bq.Level(loss, (np.full(3, 0.1), 0.5), lambda x, y: x.mean() - 0.3)
    return bq.Problem(upper, lower)


def roads(leader=lambda y: 0.0):
    """Five origins share each of 30 pairs of parallel roads, so only their sums are unique."""
    free = np.array([1.0, 1.5])

    def total(x, y, share):
        flow = y.sum(0)
        return jnp.sum(flow * (free + share * (flow / (1 + x)) ** 4))

    upper = bq.Level(lambda x, y: total(x, y, 1) / 30 + x @ x + leader(y), (np.zeros(2), 3))
    lower = bq.Level(
        lambda x, y: total(x, y, 0.2), (np.zeros((5, 30, 2)), 9), eq=lambda x, y: y.sum(2) - 0.6
    )
    return bq.Problem(upper, lower)


def both_ways(monkeypatch, problem, dense=None):
    expected = bq.solve(dense or problem)
    monkeypatch.setattr(choice, "SPARSE_ABOVE", 0)
    monkeypatch.setattr(conditions, "LARGEST", 50)  # so that any dense step raises
    return bq.solve(problem), expected


def test_the_jacobian_comes_whole_from_a_few_products():
    problem = homes(cost=jnp.cosh, ineq=lambda x, y: [y[:, 0].sum() - 50, y[0] @ y[0] - x[0] - 9])
    oracle = Oracle(on_host(read(problem)), Binder(), EvaluationCounter())
    z = np.random.default_rng(0).uniform(size=oracle.layout.size)
    expected = oracle.call(conditions.follower_jacobian, oracle.layout, z)[1].T[1:]
    assert_allclose(oracle.sparse_jacobian(z)[1].toarray(), expected, atol=1e-14)
    assert oracle.pattern.total <= 7  # although one constraint joins all homes


def test_a_dense_follower_has_no_pattern():
    lower = bq.Level(lambda x, y: (y.sum() - x[0]) ** 2, (np.zeros(100), 1))
    model = on_host(read(bq.Problem(bq.Level(lambda x, y: y[0], (0, 1)), lower)))
    assert Oracle(model, Binder(), EvaluationCounter()).pattern is None


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"top": np.inf, "unit": 1e5},
        pytest.param({"cost": jnp.cosh}, marks=pytest.mark.slow),
        pytest.param({"cost": lambda gap: gap**2 + abs(gap)}, marks=pytest.mark.slow),
        pytest.param({"ineq": lambda x, y: y[:, 0].mean() - 1.2}, marks=pytest.mark.slow),
        pytest.param({"ineq": lambda x, y: (y**2).sum(1) - 12}, marks=pytest.mark.slow),
    ],
    ids=["plain", "units", "smooth", "kinks", "shared limit", "curved limits"],
)
def test_homes_end_where_the_dense_way_does(monkeypatch, options):
    found, expected = both_ways(monkeypatch, homes(**options))
    assert (found.success, found.certified) == (True, True)
    assert_allclose(found.upper_value, expected.upper_value, atol=1e-8)


@pytest.mark.slow
def test_flows_that_are_not_unique_do_not_spoil_the_hypergradient(monkeypatch):
    def total(x, y, share):
        return y @ (np.array([1.0, 1.5]) + share * (y / (1 + x)) ** 4)

    sums = bq.Problem(
        bq.Level(lambda x, y: total(x, y, 1) + x @ x, (np.zeros(2), 3)),
        bq.Level(lambda x, y: total(x, y, 0.2), (np.zeros(2), 9), eq=lambda x, y: y.sum() - 3),
    )
    found, expected = both_ways(monkeypatch, roads(), sums)
    assert (found.success, found.certified) == (True, True)
    assert_allclose(found.upper_value, expected.upper_value, rtol=1e-8)


@pytest.mark.slow
def test_ties_that_the_leader_feels_are_never_passed_over(monkeypatch):
    monkeypatch.setattr(choice, "SPARSE_ABOVE", 0)
    problem, xu = roads(lambda y: y[0, :, 0].sum()), np.ones(2)
    assert_allclose(bq.respond(problem, xu)[0, :, 0], 0, atol=1e-7)
    monkeypatch.setattr(conditions, "LARGEST", 50)
    with pytest.raises(ValueError, match="at most 50 where a nonlinear leader must choose among"):
        bq.solve(homes(cost=lambda gap: gap.sum(1, keepdims=True) ** 2))


@pytest.mark.slow
def test_a_linear_follower_past_the_dense_limit(monkeypatch):
    problem = homes(cost=lambda gap: gap * np.array([1, 0, -1]))
    upper = replace(problem.upper, objective=lambda x, y: (SPOT - x) @ y.mean(0))
    monkeypatch.setattr(choice, "LARGEST", 50)
    found = bq.solve(replace(problem, upper=upper))
    monkeypatch.undo()
    assert (found.success, found.certified) == (True, True)
    assert_allclose(found.upper_value, bq.solve(replace(problem, upper=upper)).upper_value)


def test_a_follower_without_a_point_and_jit(monkeypatch):
    monkeypatch.setattr(choice, "SPARSE_ABOVE", 0)
    assert bq.solve(homes(top=0.1)).status == bq.Status.LOWER_INFEASIBLE
    assert jax.jit(lambda: bq.solve(homes()))().upper_value == bq.solve(homes()).upper_value


def test_a_wrong_pattern_earns_no_certificate(monkeypatch):
    """The follower would solve a problem without the term that joins two of its variables."""

    def f(x, y):
        return jnp.sum((y - x) ** 2) + (y[0] - 3 * y[50]) ** 2

    lower = bq.Level(f, (np.full(100, -9.0), 9), lambda x, y: y.sum() - 999)
    model = on_host(read(bq.Problem(bq.Level(lambda x, y: y[0], (1, 2)), lower)))
    oracle = Oracle(model, Binder(), EvaluationCounter())
    rows, columns, *rest = oracle.pattern
    kept = abs(rows + 1 - columns) != 50
    oracle.pattern = Pattern(rows[kept], columns[kept], *rest)
    follower = Exact(oracle, never, False, sparse=True)
    answer = row(follower.any_answer(np.ones((1, 1))), 0)
    with pytest.raises(NotConvex, match="pattern failed a test"):
        follower.evidence(answer)
    monkeypatch.setattr(oracle, "confirms", lambda *_: True)
    least = 4 / 11
    assert follower.evidence(answer).floor <= least < f(answer.xu, answer.xl) - 0.1


def test_only_blocks_of_low_rank_get_a_root():
    blocks = [np.ones((6, 6)), np.eye(6) + 1, 2 * np.ones((9, 9)), np.ones((2, 2))]
    order = np.random.default_rng(0).permutation(23)
    hessian = sparse.csr_array(sparse.block_diag(blocks).toarray()[order][:, order])
    rest, root = low_rank_blocks(hessian)
    assert root.shape[0] == 2
    assert_allclose((rest + root.T @ root).toarray(), hessian.toarray(), atol=1e-14)


def test_a_bundle_follows_kinks_to_a_curved_limit():
    """On the unit ball, |x0| + |x1 - x0| - x2 - x3 is least at (0, 0, 1, 1) / √2."""
    seen = []

    def function(x):
        signs = np.sign([x[0], x[1] - x[0]])
        rows = np.array([abs(x[0]) + abs(x[1] - x[0]) - x[2] - x[3], x @ x - 1])
        seen.append(rows)
        return bundle.Point(x, rows, np.array([[signs[0] - signs[1], signs[1], -1, -1], 2 * x]))

    bundle.minimise(function, np.array([2, -1, 0.5, -2]), (np.full(4, -3), np.full(4, 3)), 1, 1e-11)
    assert_allclose(min(value for value, excess in seen if excess < 1e-11), -(2**0.5), atol=1e-9)
    assert len(seen) < 100
