"""No program hands jaxlib 0.10 a batch of matrices that it would share out, and so deadlock on."""

import math
import re

import jax
import jax.numpy as jnp
import jaxlib
import numpy as np
import pytest
from numpy.testing import assert_allclose

import bleaq_jax as bq
from bleaq_jax.numerics import psi
from bleaq_jax.numerics.traced import interior

pytestmark = pytest.mark.skipif(not jaxlib.__version__.startswith("0.10."), reason="no such race")
LANES = 2**20  # so many that jaxlib would share out even matrices of one entry


def batches(function, *shapes, lanes=LANES):
    """The number of matrices in each LAPACK call of the function under `vmap`."""
    types = (jax.ShapeDtypeStruct((lanes, *shape), float) for shape in shapes)
    text = jax.jit(jax.vmap(function)).lower(*types).as_text()
    shapes = re.findall(r"custom_call @lapack.* : \(tensor<([\dx]+)x\w+>", text)
    return {math.prod(map(int, shape.split("x")[:-2])) for shape in shapes}


def projection(target):
    def rows(x):
        return jnp.append(jnp.sum((x - target) ** 2), jnp.cumsum(x**2)[:5] - 1)

    program = interior.Program(rows, np.zeros(5, bool), -jnp.ones(8), jnp.ones(8))
    return interior.minimise(program, jnp.zeros(8), jnp.zeros(5)).x


def fit(xu):
    return psi.fit("linear", xu, xu, xu[:, 0] > 0, xu[0], xu[0]).coefficients


def problem(target):
    def lower(xu, xl):
        return jnp.sum((xl - xu) ** 2)

    box, ones = (-np.ones(4), 1), np.ones(4)
    leader = bq.Level(lambda xu, xl: jnp.sum((xl - target) ** 2), box)
    return bq.Problem(leader, bq.Level(lower, box, lambda xu, xl: ones @ xl - 1))


def users_formula(matrix):
    return jnp.linalg.slogdet(matrix)[1] + jnp.linalg.eigvalsh(matrix)[0] + jnp.linalg.qr(matrix)[1]


@pytest.mark.parametrize(
    ("function", "shape"),
    [
        (projection, (8,)),
        (fit, (psi.ELIMINATE_UP_TO + 1, 2)),
        (jax.jacrev(lambda xu: bq.respond(problem(0.5), xu)), (4,)),
        (jax.grad(lambda target: bq.solve(problem(target)).xu[0]), ()),
        (jax.jacrev(users_formula), (5, 5)),
    ],
    ids=["interior", "psi", "respond", "statics", "formula"],
)
def test_a_wide_batch_goes_one_matrix_at_a_time(function, shape):
    assert batches(function, shape) == {1}


def test_a_batch_that_is_too_small_to_share_gets_no_loop():
    assert batches(jnp.linalg.cholesky, (20, 20), lanes=32) == {32}


def test_the_loop_keeps_each_matrix_in_its_place():
    rng = np.random.default_rng(0)
    matrices, sides = rng.normal(size=(3, 5, 30, 30)), rng.normal(size=(3, 5, 30, 2))
    assert_allclose(jnp.linalg.solve(matrices, sides), np.linalg.solve(matrices, sides), atol=1e-8)
    assert_allclose(jnp.linalg.pinv(matrices), np.linalg.pinv(matrices), atol=1e-8)
    bands, ones = rng.uniform(1, 2, size=(3, 6)), np.ones((3, 6, 1))
    solved = jax.lax.linalg.tridiagonal_solve(0 * bands, bands, 0 * bands, ones)
    assert_allclose(solved[..., 0], 1 / bands)
