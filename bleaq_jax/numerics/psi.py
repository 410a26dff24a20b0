"""Ψ, the follower's response, fitted to solved pairs by least squares.

The fit is solved in its dual form: one linear system the size of the sample serves all follower
variables, and nothing grows with the number of monomials. With fewer points than coefficients it
returns the smallest coefficients that fit, favouring linear over square over mixed terms, so the
model steps down to low rank by itself.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from bleaq_jax.numerics import tolerances
from bleaq_jax.numerics.arrays import AnyArray, diagonal_of, finite, namespace

# The prior weight of linear, square, cubic and mixed terms. Without pure cubes, an error of 1e-4
# over 1% of the box is out of reach for responses as ordinary as arctan.
FORMS = {
    "quadratic": (1.0, 0.1, 0.01, 0.01),
    "diagonal": (1.0, 0.1, 0.01, 0.0),
    "linear": (1.0, 0.0, 0.0, 0.0),
}
# Points. LAPACK starts threads even for small systems, which on a busy machine took 7 ms a call.
ELIMINATE_UP_TO = 160
QUADRATIC_UP_TO, DIAGONAL_UP_TO, LINEAR_UP_TO = 10, 30, 100  # leader variables; then low rank
LOW_RANK = 32
TEST_RADIUS = 0.01  # of each side of the box: where a result's fit is first tested
TEST_ERROR = 1.5e-4  # of each side of the follower's box: with more, that region shrinks


class Fit(NamedTuple):
    centre: AnyArray  # (n,)
    reach: AnyArray  # the typical distance of the sample from the centre
    inputs: AnyArray  # (points, n), centred and scaled
    coefficients: AnyArray  # (points, m)
    priors: AnyArray  # (4,), a row of FORMS
    error: AnyArray  # (m,): the largest error on a point that was left out of the fit

    def __call__(self, xu: AnyArray) -> AnyArray:
        """The response at `xu` (..., n), less the response at the centre, up to the error."""
        scaled = (xu - self.centre) / self.reach
        return _kernel(scaled, self.inputs, self.priors) @ self.coefficients


def form_for(n: int) -> str:
    return "quadratic" if n <= QUADRATIC_UP_TO else "diagonal" if n <= DIAGONAL_UP_TO else "linear"


def coefficient_count(form: str, n: int) -> int:
    return {"quadratic": (n + 1) * (n + 2) // 2 + n, "diagonal": 3 * n + 1, "linear": n + 1}[form]


def blank(form: str, xu: AnyArray, xl: AnyArray) -> Fit:
    """A constant model of unknown error, shaped like a fit to `xu` and `xl`."""
    xp = namespace(xu)
    unknown = xp.full(xl.shape[1], xp.inf, float)
    return Fit(0 * xu[0], xp.ones(()), 0 * xu, 0 * xl, xp.array(FORMS[form]), unknown)


def fit(
    form: str, xu: AnyArray, xl: AnyArray, valid: AnyArray, centre: AnyArray, response: AnyArray
) -> Fit:
    """Fit the `valid` rows of `xu` (points, n) and `xl` (points, m), near `centre` most closely."""
    xp = namespace(xu)
    distance = xp.linalg.norm(xu - centre, axis=1)
    apart = valid & (distance > 0)
    # A geometric mean, as samples that converge on the elite span many orders of magnitude.
    reach = xp.exp(xp.sum(xp.where(apart, xp.log(distance), 0)) / xp.maximum(xp.sum(apart), 1))
    weight = xp.where(valid, 1 / (1 + (distance / (2 * reach)) ** 3), 0)
    weight = xp.where(weight > tolerances.HALF_THE_DIGITS(), weight, 0)
    inputs = xp.where(weight[:, None] > 0, (xu - centre) / reach, 0)
    priors, identity = xp.array(FORMS[form]), xp.eye(valid.size)
    gram = weight[:, None] * _kernel(inputs, inputs, priors) * weight
    root = _inverse_factor(gram + tolerances.RIDGE() * identity)
    dual = root.T @ (root @ (weight[:, None] * xp.where(valid[:, None], xl - response, 0)))
    # Each point's error when it is left out follows from the inverse, without fitting again.
    left_out = xp.abs(dual) / (weight * xp.sum(root**2, axis=0))[:, None]
    error = xp.max(xp.where(weight[:, None] > 0, left_out, 0), axis=0)
    error = xp.where(xp.isnan(error), xp.inf, error)
    return Fit(centre, reach, inputs, finite(weight[:, None] * dual), priors, error)


def _inverse_factor(matrix: Array) -> Array:
    """The inverse of the Cholesky factor."""
    if isinstance(matrix, np.ndarray):
        values, axes = np.linalg.eigh(np.nan_to_num(matrix))  # any root will do
        return (axes / np.sqrt(np.maximum(values, tolerances.RIDGE()))).T
    index, identity = jnp.arange(matrix.shape[0]), jnp.eye(matrix.shape[0])
    if index.size > ELIMINATE_UP_TO:
        return solve_triangular(jnp.linalg.cholesky(matrix), identity, lower=True)

    def eliminate(k: Array, table: Array) -> Array:
        # Left of column k the table holds the inverse so far, and from there on what remains.
        row, here = lax.dynamic_index_in_dim(table, k, keepdims=False), index == k
        shares = jnp.where(index > k, row / lax.dynamic_index_in_dim(row, k), 0)
        cleared = jnp.where(here & (index > k)[:, None], 0, table)
        return cleared - shares[:, None] * jnp.where(here, 1, row)

    table = lax.fori_loop(0, index.size, eliminate, matrix)
    return (jnp.tril(table, -1) + identity) * lax.rsqrt(diagonal_of(table))[:, None]


def _kernel(a: Array, b: Array, priors: Array) -> Array:
    """The inner products of the weighted monomials of `a` (..., n) and `b` (points, n)."""
    inner = a @ b.T
    higher = priors[1] * (a**2 @ (b**2).T) + priors[2] * (a**3 @ (b**3).T)
    return 1 + priors[0] * inner + higher + priors[3] * inner**2
