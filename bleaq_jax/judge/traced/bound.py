"""A bound on a convex follower's value that holds whatever its solver did. Values are scaled.

Any point and multipliers give one: the Lagrangian's tangent there, minimised over the box (Neumaier
and Shcherbina, 2004).
"""

import jax
import jax.numpy as jnp
from jax import Array

from bleaq_jax.numerics import tolerances
from bleaq_jax.numerics.traced.interior import Program
from bleaq_jax.numerics.traced.interior_system import is_definite, row_sizes

PROBES = 8  # products with the Hessian, which tell how large the terms of each slope are


def floor_of(program: Program, x: Array, multipliers: Array) -> Array:
    """No feasible point of a convex program is lower. Minus infinity if this tangent cannot say."""
    multipliers = jnp.where(program.is_equality, multipliers, jnp.maximum(multipliers, 0))
    weights, free = jnp.append(1, multipliers), program.low < program.high
    values, pull_back = jax.vjp(program.rows, x)
    parts = jax.vmap(pull_back)(jnp.diag(weights))[0]
    slopes = jnp.where(free, jnp.sum(parts, axis=0), 0)
    room = jnp.abs(jnp.where(slopes > 0, x - program.low, program.high - x))

    # A slope that is only the rounding of its terms is 0 in a model with other last digits.
    reach, gradient = 1 + jnp.abs(x), jax.grad(lambda x: weights @ program.rows(x))
    bends = row_sizes(lambda move: jax.jvp(gradient, (x,), (reach * move,))[1], x.size, PROBES)
    terms = jnp.sum(jnp.abs(parts), axis=0) + jnp.where(jnp.isfinite(bends), bends, 0)
    room = jnp.where(jnp.abs(slopes) <= tolerances.PIVOT() * terms, jnp.minimum(room, reach), room)
    floor = weights @ values - jnp.sum(jnp.where(room == 0, 0, jnp.abs(slopes) * room))
    return jnp.where(jnp.isfinite(floor), floor, -jnp.inf)


def is_semidefinite(hessian: Array) -> Array:
    """Whether a quadratic is convex, up to the rounding of its diagonal."""
    return is_definite(hessian, tolerances.NIL(), tolerances.ROUNDING())
