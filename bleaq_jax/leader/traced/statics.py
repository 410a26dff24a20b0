"""How a solved problem's optimum moves with its data: comparative statics.

On the follower's piece the leader's problem has one level, in `z`. The implicit function theorem
applies to its optimality conditions, with all that is 0 at the optimum held at 0.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bleaq_jax.functions import conditions
from bleaq_jax.functions.conditions import Layout, layout_of
from bleaq_jax.functions.model import Model
from bleaq_jax.numerics import tolerances
from bleaq_jax.numerics.arrays import eps, largest, take, varied
from bleaq_jax.numerics.traced import randomness
from bleaq_jax.problem import Multipliers
from bleaq_jax.result import Result

LARGEST = 2000  # entries of `z`: the conditions are one dense matrix, which is decomposed


class _Face(NamedTuple):
    """The optimality conditions, with some rows held at 0. They are scaled by `units`."""

    weights: Array  # of the rows; 0 for those that are not held
    normals: Array
    prices: Array
    hessian: Array
    size: Array  # of that, or of the gradient
    imbalance: Array  # what the rows leave of the gradient, as a share of that size


def require_differentiable(model: Model) -> None:
    if not all(side.formula.outline.differentiable for side in model.sides):
        raise TypeError(
            "solve cannot be differentiated: that needs a method with derivatives, and functions "
            "in jax.numpy without black_box or while_loop"
        )
    if refused := [name for name in model.features if name not in ("solver", "multipliers")]:
        raise TypeError(f"solve cannot be differentiated with {' or '.join(refused)}")
    if (size := layout_of(model).size) > LARGEST:
        raise ValueError(
            f"solve is differentiated up to {LARGEST:,} variables and constraints, not {size:,}"
        )


@jax.jit
@jax.default_matmul_precision("highest")
def change(model: Model, moved: Any, result: Result) -> dict[str, Any]:
    """The tangents of a flat result's fields. `moved` has those of the model's leaves, or None."""
    layout, (causes, pushes, given) = layout_of(model), varied(model, moved)

    def rows(causes: list[Array], z: Array) -> Array:
        return _rows(layout, given(causes), z)

    z = _point(layout, model, result)
    values, jacobian = rows(causes, z), jax.jacfwd(rows, 1)(causes, z)
    units = lax.stop_gradient(_units(layout, model, z, jacobian))
    spans, gradient = lax.stop_gradient(jnp.abs(jacobian) @ units), jacobian[0] * units

    def slope(causes: list[Array], z: Array, prices: Array) -> Array:
        return units * jax.grad(lambda z: prices @ rows(causes, z))(z)

    def holding(held: Array) -> _Face:
        weights = jnp.where(held.at[:2].set(False) & (spans > 0), 1 / spans, 0)
        normals = weights[:, None] * jacobian * units
        shares = -jnp.linalg.pinv(normals.T, rtol=tolerances.RANK()) @ gradient
        prices = (shares * weights).at[0].set(1)
        hessian = jax.jacfwd(slope, 1)(causes, z, prices) * units
        size = jnp.maximum(largest(hessian.ravel()), largest(gradient)) + tolerances.NIL()
        size, rest = lax.stop_gradient((size, largest(gradient + shares @ normals)))
        return _Face(weights, normals, prices, hessian, size, rest / size)

    # Far from the origin, a row that is near for the size of its terms may yet be idle. It is, if
    # the optimum is stationary without it: a step to mend what is left would not get there.
    gaps = jnp.where(_equalities(layout, model), 0, jnp.abs(values))
    met = gaps <= _reach(layout, jacobian, z, units)
    near = met | (gaps <= tolerances.AT_A_LIMIT() * spans)
    faces = jax.vmap(holding)(jnp.stack([met, near]))
    room = jnp.min(jnp.where(near & ~met, gaps / spans, 1)[2:])
    weights, normals, prices, hessian, size, imbalance = take(
        faces, jnp.where(faces.imbalance[0] < room / 10, 0, 1)
    )
    system = jnp.block([[hessian / size, normals.T], [normals, jnp.zeros((weights.size,) * 2)]])
    inverse = jnp.linalg.pinv(system, rtol=tolerances.RANK(), hermitian=True)

    def forcing(pushes: list[Array]) -> tuple[Array, Array]:
        _, (pull, drift) = jax.jvp(
            lambda c: (slope(c, z, prices), rows(c, z)), (causes,), (pushes,)
        )
        return -jnp.append(pull / size, weights * drift), drift

    # The conditions must hold, and go on holding under any change of what is varied.
    trial = forcing(
        [randomness.uniform(jnp.uint32(i), c.shape).astype(c.dtype) for i, c in enumerate(causes)]
    )[0]
    slip = tolerances.SOLVABLE()
    sound = result.success & (imbalance <= slip)
    unmet = jnp.abs(system @ (inverse @ trial) - trial) > slip * largest(trial)
    # An entry has a derivative of its own only if no flat direction moves it.
    pinned = (jnp.abs(1 - jnp.sum(inverse * system, axis=1)) < slip)[: z.size] & ~unmet.any()

    side, drift = forcing(pushes)
    move = units * (inverse[: z.size] @ side)
    known = jnp.where(sound & pinned, move, move * jnp.where(sound & pinned, 1, jnp.nan))
    signs = [jnp.where(side.maximize, -1, 1) for side in model.sides]
    sure = jnp.where(sound & ~unmet[z.size :].any(), 1, jnp.nan)
    lower = jnp.where(pinned[layout.x].all(), sure, jnp.nan)
    own = known[layout.multipliers][: model.lower.formula.outline.rows - 1]
    return {
        "xu": known[layout.x],
        "xl": known[layout.v][: layout.m],
        "upper_value": signs[0] * sure * (prices @ drift),
        "lower_value": signs[1] * lower * (drift[1] + jacobian[1] @ move),
        "multipliers": Multipliers(*jnp.split(own, [model.lower.formula.outline.inequalities])),
    }


def _rows(layout: Layout, model: Model, z: Array) -> Array:
    """F and f; then the leader's constraints, the follower's terms, the multipliers and the
    distances to the bounds."""
    leader, terms = conditions.leader_rows(layout, model, z), conditions.terms(layout, model, z)
    x = z[: layout.n + layout.m]
    bounds = (jnp.concatenate([side.bounds[i] for side in model.sides]) for i in (0, 1))
    apart = [jnp.where(jnp.isfinite(bound), x - bound, 1 + 0 * x) for bound in bounds]
    return jnp.concatenate(
        [leader[:1], terms[:1], leader[1:], terms[1:], z[layout.multipliers], *apart]
    )


def _equalities(layout: Layout, model: Model) -> Array:
    """Among the rows. The others are held only where they are 0."""
    upper, lower = (side.formula.outline for side in model.sides)
    size = jax.eval_shape(lambda z: _rows(layout, model, z), jnp.zeros(layout.size)).size
    marks = np.zeros(size, bool)
    marks[2 + upper.inequalities : 1 + upper.rows] = True
    start = size - 2 * (layout.n + layout.m) - 2 * layout.rows
    marks[start + lower.inequalities : start + lower.rows - 1] = True
    return jnp.asarray(marks)


def _point(layout: Layout, model: Model, result: Result) -> Array:
    """`z` at the optimum. The multipliers of closed gaps are those that balance the gradient."""
    own = jnp.concatenate(result.multipliers)
    z = conditions.with_true_slacks(layout, model, result.xu, result.xl, own)
    if layout.rows == own.size:
        return z
    gaps = slice(layout.multipliers.start + own.size, layout.multipliers.stop)
    terms, slopes = (
        conditions.terms(layout, model, z),
        jax.jacfwd(lambda z: conditions.terms(layout, model, z))(z),
    )
    count = gaps.stop - gaps.start
    closed = (terms >= -_reach(layout, slopes, z, _extents(model, z)))[-count:]
    inside = (result.xl > model.lower.bounds[0]) & (result.xl < model.lower.bounds[1])
    free, gradient = (
        jnp.pad(inside, (0, layout.variables - layout.m), constant_values=True),
        slice(1, 1 + layout.variables),
    )
    matrix = free[:, None] * slopes[gradient, gaps] * closed
    return z.at[gaps].set(-jnp.linalg.pinv(matrix) @ (free * terms[gradient]))


def _reach(layout: Layout, jacobian: Array, z: Array, units: Array) -> Array:
    """How near to 0 a row is 0 beyond doubt, wherever the origin lies."""
    moves = jnp.where(np.arange(z.size) < layout.n + layout.m, jnp.minimum(units, 1), units)
    errors = tolerances.AT_A_LIMIT() * moves + tolerances.PIVOT() * units + 4 * eps() * jnp.abs(z)
    return jnp.abs(jacobian) @ errors


def _extents(model: Model, z: Array) -> Array:
    """Each entry's size, or its box if that is less."""
    width = jnp.concatenate([side.bounds[1] - side.bounds[0] for side in model.sides])
    width = jnp.pad(width, (0, z.size - width.size))
    return jnp.minimum(jnp.where(width > 0, width, jnp.inf), 1 + jnp.abs(z))


def _units(layout: Layout, model: Model, z: Array, jacobian: Array) -> Array:
    """Each entry's typical size: for a multiplier, by the gradient that it balances."""
    units = _extents(model, z)
    start = jacobian.shape[0] - 2 * (layout.n + layout.m + layout.rows) - layout.variables
    balance = jnp.abs(jacobian[start : start + layout.variables])
    pull = largest(balance[:, : layout.v.stop] @ units[: layout.v.stop]) + largest(
        jacobian[1, layout.v]
    )
    normals = largest(balance[:, layout.multipliers].T)
    typical = jnp.where((normals > 0) & (pull > 0), pull / normals, 1)
    return units.at[layout.multipliers].set(jnp.abs(z[layout.multipliers]) + typical)


def tangent_of(result: Result, changes: dict[str, Any]) -> Result:
    """Nothing else in a result has a derivative."""

    def zero(leaf: Array) -> Any:
        return (
            jnp.zeros_like(leaf)
            if leaf.dtype.kind == "f"
            else np.zeros(leaf.shape, jax.dtypes.float0)
        )

    return replace(jax.tree.map(zero, result), **changes)
