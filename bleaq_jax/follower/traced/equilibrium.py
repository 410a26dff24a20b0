"""The derivative of an equilibrium, by the implicit function theorem on its active set."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from bleaq_jax.functions import players
from bleaq_jax.functions.model import Model
from bleaq_jax.numerics.arrays import AnyArray, finite, varied
from bleaq_jax.settings import unguarded


class Equilibrium(NamedTuple):
    """All floats, so that tangents are zeros."""

    w: AnyArray  # `xl`, then the prices; NaN if there is no equilibrium
    sides: AnyArray  # -1 or 1 where the low or the high bound holds an entry of `w`
    weights: AnyArray  # one over the size of each condition
    firsts: AnyArray  # for each price, the first of the same constraint
    ratios: AnyArray  # and itself as a multiple of that one
    regular: AnyArray  # 1, or NaN where there is no derivative


@jax.custom_jvp
def with_slopes(model: Model, xu: Array, found: Equilibrium) -> Array:
    """`found.w`, as a function of `xu` and of the model's data."""
    return jnp.asarray(found.w)


@partial(with_slopes.defjvp, symbolic_zeros=True)
@unguarded
def _slopes(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    model, xu, found = primals
    moved = [None if isinstance(t, SymbolicZero) else t for t in jax.tree.leaves(tangents[:2])]
    w = with_slopes(*primals)
    return w, _change(model, moved, xu, found._replace(w=w))


@jax.jit
@jax.default_matmul_precision("highest")
def _change(model: Model, moved: Any, xu: Array, found: Equilibrium) -> Array:
    (causes, pushes, given), m = varied((model, xu), moved), model.lower.formula.outline.m
    firsts, held = found.firsts.astype(int), found.sides != 0
    is_copy = jnp.pad(firsts != jnp.arange(firsts.size), (m, 0))

    def limits(causes: list[Array]) -> Array:
        low, high = (jnp.pad(side, (0, firsts.size)) for side in given(causes)[0].lower.bounds)
        return jnp.where(found.sides < 0, low, jnp.where(found.sides > 0, high, 0))

    def conditions(causes: list[Array], w: Array) -> Array:
        (model, xu), prices = given(causes), w[m:]
        terms = players.terms(model, xu, w[:m], prices)
        agreed = jnp.pad(prices - found.ratios * prices[firsts], (m, 0))
        return jnp.where(held, 0, found.weights * jnp.where(is_copy, agreed, terms))

    def change(causes: list[Array]) -> tuple[Array, Array]:
        return limits(causes), conditions(causes, found.w)

    # A held variable may have no finite curvature, as under a root at 0.
    matrix = finite(jax.jacrev(conditions, 1)(causes, found.w)) + jnp.diag(held.astype(xu.dtype))
    forced, imbalance = jax.jvp(change, (causes,), (pushes,))[1]
    return jnp.linalg.solve(matrix, forced - imbalance) * found.regular
