"""How the follower's response moves with `xu`: the implicit function theorem on its active set."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from bleaq_jax.follower.traced.surrogate import Solved, stationary_level
from bleaq_jax.functions.derivatives import inward_steps
from bleaq_jax.functions.evaluation import Meter, decoded, evaluate, metered
from bleaq_jax.functions.operations import Operation
from bleaq_jax.functions.scaling import Player, Task
from bleaq_jax.numerics import tolerances
from bleaq_jax.numerics.arrays import diagonal_of, eps, finite, largest
from bleaq_jax.numerics.traced.descent_types import Fences
from bleaq_jax.numerics.traced.interior_system import factorise


class Sensitivity(NamedTuple):
    """For one lane."""

    slope: Array  # (m, n): the Jacobian of Ψ
    fences: Fences  # (constraints + 2 m): where a constraint or bound turns active or inactive
    regular: Array  # the system was not singular in any direction that the leader cares about


def curvature(
    player: Player, xu: Array, solved: Solved, active: Array, meter: Meter
) -> tuple[Array, Array, Meter]:
    """The Jacobian (lanes, rows, n + m) and the Lagrangian's mixed Hessian (lanes, m, n + m)."""
    weights = jnp.hstack([jnp.ones_like(solved.values[:, :1]), solved.multipliers])
    if not player.exact:
        return _sampled_curvature(player, xu, solved, weights, active, meter)
    arguments, widths = (
        (*decoded(player, xu, solved.xl), weights / player.scale),
        player.frame.widths,
    )
    (jacobian, hessian), meter = metered(player, Operation.CURVATURE, arguments, active, meter)
    jacobian = jacobian / player.scale[:, None] * widths
    return jacobian, hessian * widths * player.frame.boxes[1].width[:, None], meter


def _sampled_curvature(
    player: Player, xu: Array, solved: Solved, weights: Array, active: Array, meter: Meter
) -> tuple[Array, Array, Meter]:
    n, m = xu.shape[1], player.dim
    size = (eps() * (0.1 + jnp.abs(finite(solved.values[:, :1]))) + player.grain) ** (1 / 3)
    steps = inward_steps(player, xu, solved.xl, size)
    # A table of points: each row moves along one variable of xl, each column along any variable.
    moves = jnp.eye(1 + n + m, n + m, -1) * steps[:, None]
    rows = jnp.concatenate([moves[:, :1], moves[:, 1 + n :]], axis=1)
    points = jnp.hstack([xu, solved.xl])[:, None, None] + rows[:, :, None] + moves[:, None]
    # Moves along xl commute, so a triangle of that block is enough.
    row, column = jnp.arange(1 + m)[:, None], jnp.arange(1 + n + m)
    needed = ((column > 0) & (column <= n)) | (column - n >= jnp.maximum(row, 1))
    values, meter = evaluate(
        player, points[..., :n], points[..., n:], active[:, None, None] & needed, meter
    )
    along = jnp.concatenate([solved.values[:, None], values[:, 0, 1:]], axis=1)
    block = values[:, 1:, 1 + n :]
    block = jnp.where(needed[1:, 1 + n :, None], block, block.swapaxes(1, 2))
    both = jnp.concatenate([values[:, 1:, 1 : 1 + n], block], axis=2)
    second = both - along[:, None, 1:] - along[:, 1 + n :, None] + along[:, :1, None]
    hessian = jnp.sum(second * weights[:, None, None], -1) / (steps[:, n:, None] * steps[:, None])
    jacobian = ((along[:, 1:] - along[:, :1]) / steps[..., None]).swapaxes(1, 2)
    return finite(jacobian), finite(hessian), meter


def active_set(player: Player, solved: Solved, gradient: Array) -> tuple[Array, Array]:
    """Which constraints and bounds hold one lane's answer, given the Lagrangian's gradient."""
    level, box = player.coarsened(tolerances.HOLDING(player.exact), 0.4), player.box
    held = (jnp.abs(solved.multipliers) > level) | player.is_equality
    pushed_down = (solved.xl <= box.floor) & (gradient > level)
    pushed_up = (solved.xl >= box.ceiling) & (gradient < -level)
    return held, pushed_down | pushed_up | (box.width == 0)


def _solve_convex(
    hessian: Array, normals: Array, held: Array, pinned: Array, sides: Array
) -> Array:
    """The same conditions are the interior-point method's system where its barrier has vanished."""
    pull, shift, _ = jnp.split(sides, [pinned.size, pinned.size + held.size])
    free = ~pinned[:, None]
    unit = jnp.clip(largest(diagonal_of(hessian)), tolerances.SLIGHT(), 1)
    # A row whose variables are all pinned has nothing left to hold.
    give = 1.0 * ~(held & (largest(normals * ~pinned) > 0))
    factors = factorise(hessian * free * free.T, 1.0 * pinned, normals * ~pinned, give, unit)
    move, rates = factors.solve(pull * free, shift * (give == 0)[:, None])
    return jnp.vstack([move, rates, ~free * (pull - hessian @ move - normals.T @ rates)])


def sensitivity(
    task: Task,
    solved: Solved,
    jacobian: Array,
    hessian: Array,
    leader: tuple[Array, Array],
    ties: Array,
) -> Sensitivity:
    """Differentiate one lane's optimality conditions. `leader` is its values and Jacobian."""
    lower, n, m = task.lower, task.upper.dim, task.lower.dim
    count, box = lower.constraints, lower.box
    pressure = jacobian[0, n:] + solved.multipliers @ jacobian[1:, n:]
    held, pinned = active_set(lower, solved, pressure)
    normals = jnp.vstack([jacobian[1:], jnp.eye(m, n + m, n)])
    holds = jnp.concatenate([held, pinned])

    # Among tied answers, the leader's choice follows whichever limits of either level it touches.
    ridge = jnp.where(
        ties,
        lower.coarsened(tolerances.TIE_DAMPING(lower.exact), 0.25),
        lower.coarsened(tolerances.DAMPING(lower.exact), 0.5),
    )
    bound_gap = jnp.minimum(solved.xl - box.floor, box.ceiling - solved.xl)
    gaps = jnp.concatenate([solved.values[1:], bound_gap, leader[0][1:]])
    touched = jnp.where(
        (jnp.abs(gaps) < task.material)[:, None] & ties, jnp.vstack([normals, leader[1][1:]]), 0
    )
    size = jnp.max(jnp.abs(hessian[:, n:]))
    hessian += jnp.sqrt(ridge) * jnp.minimum(size + 1e-3, 1) * touched[:, n:].T @ touched
    diagonal = jnp.abs(diagonal_of(hessian[:, n:]))
    # Beside the edge of a logarithm's domain, where a convex follower may end, it has no limit.
    typical = jnp.minimum(jnp.max(diagonal), 1) if lower.convex else jnp.max(diagonal)
    damping = ridge * (diagonal + (1e-3 if lower.exact else 1) * typical)
    # Beside a minimum with no curvature the Hessian is tiny, but its ratios still give the slope.
    damping += jnp.where(jnp.max(diagonal) > tolerances.NIL(), 0, tolerances.NO_CURVATURE())

    rows = jnp.where(holds[:, None], normals, 0)
    slack = jnp.diag(
        jnp.where(holds, -(tolerances.ROUNDING()), 1)
    )  # tolerates redundant constraints
    damped = hessian[:, n:] + jnp.diag(damping)
    wish = jnp.concatenate([leader[1][0, n:], jnp.zeros(count + m)])
    forcing = jnp.hstack([-jnp.vstack([hessian[:, :n], rows[:, :n]]), wish[:, None]])
    if lower.is_proved:
        solution = _solve_convex(damped, rows[:count, n:], held, pinned, forcing)
    else:
        system = jnp.block([[damped, rows[:, n:].T], [rows[:, n:], slack]])
        solution = jnp.linalg.solve(system, forcing)
    slope, rates, adjoint = solution[:m, :n], solution[m:, :n], solution[:m, n]
    # What the damping had to absorb is the leader's gradient along the follower's flat directions.
    absorbed = largest(damping * adjoint)
    regular = absorbed <= 3e-2 * largest(wish) + 10 * stationary_level(lower)
    regular &= jnp.max(jnp.abs(slope)) < tolerances.STEEP()

    followed = jacobian[1:, :n] + jacobian[1:, n:] @ slope
    down, up = pinned & (pressure > 0), pinned & (pressure < 0)
    offset = jnp.concatenate(
        [
            jnp.where(held, -solved.multipliers, solved.values[1:]),
            jnp.where(down, -pressure, box.floor - solved.xl),
            jnp.where(up, pressure, solved.xl - box.ceiling),
        ]
    )
    normal = jnp.vstack(
        [
            jnp.where(held[:, None], -rates[:count], followed) * ~lower.is_equality[:, None],
            jnp.where(down[:, None], rates[count:], -slope),
            jnp.where(up[:, None], -rates[count:], slope),
        ]
    )
    length = jnp.linalg.norm(normal, axis=1)
    real = regular & (length > task.material) & jnp.isfinite(offset)
    offset = jnp.where(real, jnp.minimum(offset / length, 0), -1)
    fences = Fences(offset, jnp.where(real[:, None], normal / length[:, None], 0))
    return Sensitivity(slope, fences, regular)
