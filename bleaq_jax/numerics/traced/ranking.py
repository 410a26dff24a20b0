"""Constraint domination as one number, so that comparing members is one operation."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from bleaq_jax.numerics.arrays import eps

COUNTED_UP_TO = 128  # members


def fitness(value: Array, violation: Array) -> Array:
    """Lower is better: feasible by value, then infeasible by violation, then the non-finite."""
    wall = _wall()
    penalised = wall * (1 + jnp.minimum(violation, 1e9))
    score = jnp.where(violation > 0, penalised, jnp.minimum(value, wall / 2))
    return jnp.where(jnp.isfinite(value) & jnp.isfinite(violation), score, jnp.inf)


def excess(constraints: Array, is_equality: np.ndarray) -> Array:
    """By how much each constraint is broken."""
    return jnp.maximum(constraints, jnp.where(is_equality, -constraints, 0))


def is_feasible(score: Array) -> Array:
    return score < _wall()


def gains(new: Array, old: Array, margin: Array | float) -> Array:
    """Whether fitness `new` beats `old` by `margin` in value, or by 1% in violation."""
    bar = jnp.where(is_feasible(old), old - margin, _wall() + 0.99 * (old - _wall()))
    return new < bar


def best_first(score: Array, count: int) -> Array:
    """Indices of the `count` lowest scores, in order. For a few, counting beats sorting."""
    if score.size > COUNTED_UP_TO:
        return jnp.argsort(score)[:count]
    index = jnp.arange(score.size)
    ahead = (score < score[:, None]) | ((score == score[:, None]) & (index < index[:, None]))
    rank = jnp.sum(ahead, axis=1)
    return jnp.sum(jnp.where(rank == index[:count, None], index, 0), axis=1)


def _wall() -> float:
    """Far above any scaled objective, with room for violations below overflow."""
    return 2.0**300 if eps() < 1e-10 else 2.0**80
