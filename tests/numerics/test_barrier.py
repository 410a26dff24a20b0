"""The host's interior-point method, and the ways from one of its minima to better ones."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from bleaq_jax.numerics.host import barrier, hopping
from bleaq_jax.numerics.host.simplex import Outcome, never
from bleaq_jax.suites import smd_cubes

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")  # as a run on the host does
INF = np.inf


def on_spheres(gradient, rows=1):
    """A linear objective, and the same row |z|² several times over."""
    return barrier.Program(
        lambda z: np.append(gradient @ z, [z @ z] * rows),
        lambda z, w: (gradient, np.tile(2 * z, (rows, 1)), 2 * w.sum() * np.eye(z.size)),
        never,
    )


def minimum(program, start, box, low, high):
    sides = (np.append([side] * len(start), rows) for side, rows in ((-box, low), (box, high)))
    return barrier.minimise(program, np.array(start, float), *sides)


@pytest.mark.parametrize("rows", [1, 3])
def test_it_leaves_a_maximum_along_equalities_that_may_be_redundant(rows):
    program = on_spheres(np.array([0.6, 0.8]), rows)
    found = minimum(program, [0.61, 0.79], INF, [1] * rows, [1] * rows)
    assert found.outcome == Outcome.OPTIMAL
    assert_allclose(found.z, [-0.6, -0.8], atol=1e-9)
    assert_allclose(found.rates[2:].sum(), -0.5)  # the least value is -√limit


def test_a_variable_ends_on_its_bound_with_that_rate():
    found = minimum(on_spheres(np.array([1.0, 0.1])), [0, 0], 0.8, [-INF], [1])
    assert (found.outcome, found.z[0]) == (Outcome.OPTIMAL, -0.8)
    assert_allclose([found.z[1], found.rates[0]], [-0.6, 1 - 0.1 * 0.8 / 0.6])


def test_rows_that_cannot_be_met_end_at_the_least_violation():
    found = minimum(on_spheres(np.array([1.0, 1.0])), [-0.1, -0.2], 1, [3], [INF])
    assert found.outcome == Outcome.INFEASIBLE
    assert_allclose(found.violation, 1)


def test_a_few_variables_make_room_for_the_others():
    size, unit = 20, 100.0

    def rows(v):
        return ((v**3).sum(-1, keepdims=True) - v**3 - v) / unit

    def derivatives(v, w):
        jacobian = np.where(np.eye(size), -1, 3 * v * v) / unit
        return 2 * (v - 2) / unit, jacobian, np.diag(2 + 6 * v * (w.sum() - w)) / unit

    def solve(v):
        program = barrier.Program(
            lambda v: np.append((v - 2) @ (v - 2) / unit, rows(v)), derivatives, never
        )
        found = minimum(program, v, 5, [-INF] * size, [0] * size)
        return hopping.End(found.z, found.values[0], 0.0, found.values[0])

    box, start = np.outer([-5, 5], np.ones(size)), np.linspace(0, 1, size)
    land = hopping.Landscape(
        solve, lambda v: 0 * v + 2, lambda v: np.maximum(rows(v), 0), slice(0, size), box
    )
    assert_allclose(solve(start).z, smd_cubes.even(size))
    best = hopping.explored(land, start, np.random.default_rng(0))
    assert_allclose(np.sort(best.z), smd_cubes.nearest_to_two(size), rtol=1e-6)


def test_branching_looks_at_the_far_side_too():
    def solve(z, low, high):
        z = np.clip([2.2], low, high)
        value = float(np.where(z > 2.2, z - 2.2, 10 * (2.2 - z))[0])
        return hopping.End(z, value, z[0] % 1, value)

    limits = np.array([-INF]), np.array([INF])
    assert hopping.branched(solve, np.zeros(1), limits, np.arange(1), np.ones(1)).z == [3]
