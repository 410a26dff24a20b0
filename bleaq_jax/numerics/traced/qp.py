"""Convex quadratic programs, by projected gradient steps on the multipliers.

Each step takes the largest entry of the dual's projected gradient, makes it conjugate to the
multipliers that are already free, and goes to the dual's maximum or to the first bound of a
multiplier. Plain projected gradient steps crawl on linear and degenerate problems; conjugate ones
end exactly, in about one step per active constraint.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from bleaq_jax.numerics import tolerances
from bleaq_jax.numerics.arrays import diagonal_of, eps, largest
from bleaq_jax.numerics.traced.loops import in_blocks


class Program(NamedTuple):
    """Minimise g·d + d·H d / 2 subject to c + J d <= 0 (or == 0) and low <= d <= high."""

    gradient: Array  # g, (dim,)
    inverse_hessian: Array  # (dim, dim), positive definite
    constraints: Array  # c, (rows,)
    jacobian: Array  # J, (rows, dim)
    is_equality: Array  # (rows,)
    low: Array  # (dim,), finite
    high: Array  # (dim,), finite


class Minimum(NamedTuple):
    step: Array  # d, (dim,)
    multipliers: Array  # (rows,)
    residual: Array  # (dim,): the gradient of the Lagrangian at d = 0, bounds included


class _Dual(NamedTuple):
    """One entry for each constraint, then one for each variable's bounds."""

    tableau: Array  # the dual Hessian, swept on the free multipliers
    multipliers: Array  # positive at an upper limit, negative at a lower one
    rows: Array  # J d, then d
    free: Array
    entering: Array  # the next multiplier to move, or -1 at the optimum
    steps: Array


def minimise(program: Program, wanted: Array | bool = True, block: int = 1) -> Minimum:
    """Solve the program. Inconsistent constraints are broken as little as possible, in sum."""
    g, metric, c, jacobian, is_equality, low, high = program
    count, size = c.size, c.size + g.size
    normals = jnp.vstack([jacobian, jnp.eye(g.size)])
    pushes = jnp.vstack([jacobian @ metric, metric])
    hessian = jnp.hstack([pushes @ jacobian.T, pushes])
    floor = jnp.concatenate([jnp.where(is_equality, -c, -jnp.inf), low])
    ceiling = jnp.concatenate([-c, high])
    # Capping the multipliers turns the constraints into an exact penalty, which is always feasible.
    cap = jnp.where(jnp.arange(size) < count, tolerances.STEEP() * (1 + largest(g)), jnp.inf)
    unconstrained = -pushes @ g
    diagonal = diagonal_of(hessian)
    least_pivot = tolerances.PIVOT() * diagonal + tolerances.NIL()
    rounding = 8 * eps() * (1 + jnp.abs(unconstrained))
    index = jnp.arange(size)

    def at_ceiling(dual: _Dual) -> Array:
        nearer = ceiling - dual.rows <= dual.rows - floor
        return jnp.where(dual.multipliers == 0, nearer, dual.multipliers > 0)

    def ascent(dual: _Dual) -> Array:
        slope = dual.rows - jnp.where(at_ceiling(dual), ceiling, floor)
        inside = (dual.multipliers == 0) & (dual.rows <= ceiling) & (dual.rows >= floor)
        capped = dual.multipliers * jnp.sign(slope) >= cap
        return jnp.where(dual.free | inside | capped, 0, slope)

    def select(dual: _Dual) -> _Dual:
        slope = jnp.abs(ascent(dual))
        # A row that depends on the free ones carries their rounding, and is better left out.
        dependent = diagonal_of(dual.tableau) <= least_pivot
        urgent = slope > jnp.where(dependent, 1e2, 1) * rounding
        # Finish with a multiplier that is half way in before starting on another.
        halfway = (dual.multipliers != 0) & (jnp.abs(dual.multipliers) < cap)
        score = jnp.where(halfway, jnp.inf, slope * lax.rsqrt(diagonal + least_pivot))
        entering = jnp.argmax(jnp.where(urgent, score, -1))
        go_on = jnp.any(urgent) & wanted & (dual.steps < 4 * size)
        return dual._replace(entering=jnp.where(go_on, entering, -1))

    def advance(dual: _Dual) -> _Dual:
        entering = index == dual.entering
        slope = jnp.sum(jnp.where(entering, ascent(dual), 0))
        column = lax.dynamic_index_in_dim(dual.tableau, dual.entering, keepdims=False)
        move = jnp.sign(slope) * jnp.where(dual.free, -column, entering)
        positive, either = at_ceiling(dual), floor == ceiling
        end = jnp.where(
            move > 0, jnp.where(positive | either, cap, 0), jnp.where(positive > either, 0, -cap)
        )
        room = jnp.where(
            jnp.abs(move) > tolerances.NO_MOVE(), (end - dual.multipliers) / move, jnp.inf
        )
        regular = column > least_pivot
        peak = jnp.where(regular, jnp.abs(slope) / column, jnp.inf)
        lengths = jnp.where(entering, jnp.minimum(room, peak), room)
        pivot = jnp.argmin(lengths)
        stops = index == pivot
        length = jnp.maximum(jnp.min(lengths), 0)
        length = jnp.where(jnp.isfinite(length), length, 0)
        blocked = stops & (lengths == room) & jnp.isfinite(room)
        multipliers = jnp.where(blocked, end, dual.multipliers + length * move)
        shift = jnp.where(dual.free | jnp.any(entering & ~regular), 0, column)
        swaps = stops & (dual.free | (peak < room))
        tableau = jnp.where(jnp.any(swaps), _sweep(dual.tableau, pivot), dual.tableau)
        rows = dual.rows - length * jnp.sign(slope) * shift
        return select(_Dual(tableau, multipliers, rows, dual.free ^ swaps, pivot, dual.steps + 1))

    def unfinished(dual: _Dual) -> Array:
        return dual.entering >= 0

    def advance_if_unfinished(dual: _Dual) -> _Dual:
        return jax.tree.map(partial(jnp.where, unfinished(dual)), advance(dual), dual)

    zero = jnp.zeros((), int)
    start = _Dual(hessian, jnp.zeros(size), unconstrained, jnp.zeros(size, bool), zero, zero)
    dual = in_blocks(
        unfinished, advance if block == 1 else advance_if_unfinished, select(start), block
    )

    # One round of refinement, as large multipliers cancel against the gradient.
    step, limit = dual.rows[count:], jnp.where(at_ceiling(dual), ceiling, floor)
    error = jnp.where(dual.free, normals @ step - limit, 0)
    step += jnp.where(dual.free, dual.tableau @ error, 0) @ pushes
    step = jnp.clip(jnp.where(dual.free[count:], limit[count:], step), low, high)
    return Minimum(step, dual.multipliers[:count], g + dual.multipliers @ normals)


def _sweep(tableau: Array, pivot: Array) -> Array:
    """Free a multiplier or fix it again: the symmetric sweep operator, or its inverse."""
    column = lax.dynamic_index_in_dim(tableau, pivot, keepdims=False)
    here = jnp.arange(column.size) == pivot
    value = lax.dynamic_index_in_dim(column, pivot, keepdims=False)
    edge = jnp.where(here, -1 / value, column / jnp.abs(value))
    rest = tableau - column[:, None] * column / value
    return jnp.where(here[:, None], edge, jnp.where(here, edge[:, None], rest))
