"""The linear system of an interior-point step, by Cholesky factors or by conjugate gradients.

    (H + diag(stiffness)) move + J' rates = pull
                J move - give * rates = shift

A row's `give` is its slack over its multiplier: 0 where it holds, and huge where it is idle.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from bleaq_jax.numerics import tolerances
from bleaq_jax.numerics.arrays import diagonal_of, eps, largest
from bleaq_jax.numerics.traced import randomness
from bleaq_jax.numerics.traced.newton import conjugate_gradients

PROBES = 2  # products with random signs, which measure the rows of a Hessian
UNEVEN = 10.0  # rows within this factor of the typical one are not worth preconditioning

Product = Callable[[Array], Array]


class Factors(NamedTuple):
    """Each row stiffens the Hessian about as much as its own curvature, which makes it definite
    without drowning it. The Schur complement does the rest (Golub and Greif, 2003)."""

    primal: Array  # (dim, dim), lower triangular; NaN where the curvature is negative
    dual: Array  # (rows, rows), the same
    normals: Array  # (rows, dim)
    yields: Array  # (dim, rows): the move for a unit of force on each row
    weights: Array  # (rows,): of that stiffening
    shares: Array  # (rows,): of each rate that it leaves to the Schur complement

    def solve(self, pull: Array, shift: Array) -> tuple[Array, Array]:
        """The move and the rates, for a column of each side or for many."""
        move = cho_solve((self.primal, True), pull + (self.normals.T * self.weights) @ shift)
        if not self.shares.size:
            return move, shift
        forces = cho_solve((self.dual, True), self.normals @ move - shift)
        return move - self.yields @ forces, forces / self.shares[:, None]


def factorise(
    hessian: Array, stiffness: Array, normals: Array, give: Array, unit: Array
) -> Factors:
    """`unit` is a typical curvature."""
    own = jnp.sum(normals**2, axis=1) / unit + tolerances.ROUNDING() * give + tolerances.NIL()
    give = jnp.minimum(give, own / eps() ** 2)
    weights, shares = 1 / (give + own), own / (give + own)
    primal = _cholesky(hessian + (normals.T * weights) @ normals, stiffness, 4 * eps())
    if not give.size:
        return Factors(primal, give[:, None], normals, normals.T, weights, shares)
    yields = cho_solve((primal, True), normals.T)
    # Redundant rows share their force.
    dual = _cholesky(normals @ yields, give / shares + eps() ** 2 * own, tolerances.PIVOT())
    return Factors(primal, dual, normals, yields, weights, shares)


def is_definite(hessian: Array, diagonal: Array | float, share: float) -> Array:
    """With this `diagonal` added, and this `share` of its own."""
    return jnp.all(jnp.isfinite(_cholesky(hessian, diagonal, share)))


def row_sizes(product: Product, dim: int, probes: int = PROBES) -> Array:
    """About the length of each row of a Hessian."""
    signs = jnp.sign(randomness.uniform(jnp.uint32(2), (probes, dim)) - 0.5)
    return jnp.sqrt(jnp.mean(jax.vmap(product)(signs) ** 2, axis=0))


def iterate(
    product: Product, sizes: Array, stiffness: Array, pull: Array, tolerance: Any, most: Array
) -> tuple[Array, Array, Array]:
    """Without rows or a matrix: the move, whether it met the `tolerance`, and the products."""
    sizes = jnp.maximum(sizes, eps() * largest(sizes) + tolerances.NIL())
    typical = jnp.exp(jnp.mean(jnp.log(sizes)))
    scaling = lax.rsqrt(sizes / jnp.clip(sizes / typical, 1 / UNEVEN, UNEVEN) + stiffness)

    def scaled(move: Array) -> Array:
        return scaling * (product(scaling * move) + stiffness * scaling * move)

    side = scaling * pull
    length = largest(side) + tolerances.NIL()
    found = conjugate_gradients(scaled, side / length, tolerance, 1 / eps(), most)
    return scaling * length * found.solution, found.converged, found.products


def _cholesky(matrix: Array, diagonal: Array | float, share: float) -> Array:
    diagonal += share * jnp.abs(diagonal_of(matrix))
    return lax.linalg.cholesky(matrix + jnp.eye(len(matrix)) * diagonal, symmetrize_input=False)
