"""How large the numbers are that add up to a level's rows, the formula's own constants included.

Terms that cancel show in no slope, yet their rounding stays. So every number that enters is moved
in proportion to itself, as in a backward error analysis.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bleaq_jax.functions.model import Formula, Model

PROBES = 4  # moves with other weights, so that the summands do not cancel in all of them


def are_known(formula: Formula) -> bool:
    """A rule of the user's own may give slopes in one direction only."""
    return formula.outline.differentiable and not (formula.tape.custom or formula.tape.callbacks)


def summands(level: int, model: Model, points: Array) -> Array:
    """(points, rows); 0 where they are not finite."""
    n, formula = model.upper.formula.outline.n, model.sides[level].formula
    leaves, structure = jax.tree.flatten(model.data(level))
    real = [i for i, leaf in enumerate(leaves) if jnp.issubdtype(leaf.dtype, np.floating)]

    def rows(point: Array, *numbers: Array) -> Array:
        moved = dict(zip(real, numbers, strict=True))
        data = jax.tree.unflatten(structure, [moved.get(i, x) for i, x in enumerate(leaves)])
        return formula.outputs(point[:n], point[n:], data)

    def change(point: Array, probe: Array) -> Array:
        given, moves, start = (point, *(leaves[i] for i in real)), [], 1
        for x in given:
            places = jnp.arange(start, start := start + x.size, dtype=float).reshape(x.shape)
            weights = jnp.sin((probe + 1) * places**2).astype(x.dtype)  # as good as random here
            moves.append(jnp.where(jnp.isfinite(x), x, 0) * weights)
        return jax.jvp(rows, given, tuple(moves))[1]

    found = jax.vmap(jax.vmap(change, (None, 0)), (0, None))(points, jnp.arange(PROBES))
    return jnp.max(jnp.where(jnp.isfinite(found), jnp.abs(found), 0), axis=1)
