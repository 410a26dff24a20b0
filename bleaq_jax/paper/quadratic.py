"""Plain least-squares polynomials, for the paper's Ψ and its model of the follower."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import cho_solve

from bleaq_jax.numerics import tolerances


class Quadratic(NamedTuple):
    """Several quadratic functions of the same variables."""

    centre: Array  # (dim,)
    reach: Array  # (dim,): the spread of the sample
    coefficients: Array  # (monomials, functions)

    def __call__(self, x: Array) -> Array:
        return _monomials((x - self.centre) / self.reach) @ self.coefficients

    @property
    def gradients(self) -> Array:
        """At the centre, shape (functions, dim)."""
        return (self.coefficients[1 : 1 + self.centre.size] / self.reach[:, None]).T

    @property
    def hessian(self) -> Array:
        """Of the first function."""
        dim = self.centre.size
        half = jnp.zeros((dim, dim)).at[np.triu_indices(dim)].set(self.coefficients[1 + dim :, 0])
        return (half + half.T) / jnp.outer(self.reach, self.reach)


def points_needed(dim: int) -> int:
    """The coefficients of a quadratic, and `dim` more against overfitting."""
    return (dim + 1) * (dim + 2) // 2 + dim


def fit(x: Array, y: Array, valid: Array, centre: Array, linear: bool = False) -> Quadratic:
    """Fit each column of `y` (points, functions) over the `valid` rows of `x` (points, dim)."""
    rows = valid[:, None]
    offset, y = jnp.where(rows, x - centre, 0), jnp.where(rows, y, 0)
    reach = jnp.max(jnp.abs(offset), axis=0)
    reach = jnp.where(reach > tolerances.HALF_THE_DIGITS(), reach, 1)
    design = jnp.where(rows, _monomials(offset / reach), 0)
    used = design[:, : 1 + centre.size] if linear else design
    # The ridge settles what the sample leaves open; a second solve takes out its bias elsewhere.
    factor = jnp.linalg.cholesky(used.T @ used + tolerances.RIDGE() * jnp.eye(used.shape[1])), True
    found = cho_solve(factor, used.T @ y)
    found += cho_solve(factor, used.T @ (y - used @ found))
    return Quadratic(centre, reach, jnp.pad(found, ((0, design.shape[1] - used.shape[1]), (0, 0))))


def _monomials(x: Array) -> Array:
    first, second = np.triu_indices(x.shape[-1])
    return jnp.concatenate([jnp.ones_like(x[..., :1]), x, x[..., first] * x[..., second]], axis=-1)
