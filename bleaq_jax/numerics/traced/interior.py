"""A primal-dual interior-point method for one smooth convex program, written for `vmap`.

Constraints have slacks, so a start need not meet them; the bounds always hold strictly, so a
logarithm may end on them (Nocedal and Wright, 2006, chapter 19). A step has no inner loop and no
branch: its lengths are tried together, and a system that cannot be factorised only raises the
damping of the next step. Variables and functions should be scaled to a size of about 1.

The limits are listed as the constraints, then the low bounds, then the high ones.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bleaq_jax.numerics import tolerances
from bleaq_jax.numerics.arrays import choose, diagonal_of, eps, finite, largest
from bleaq_jax.numerics.traced import interior_system as system
from bleaq_jax.numerics.traced.descent_types import OPEN_REACH
from bleaq_jax.numerics.traced.loops import in_blocks

MATRIX_UP_TO = 1000  # variables; with more, and only bounds, products replace the Hessian
STEPS = 100
PATIENCE = 20  # steps without progress; a fifth of that once only rounding is left
LENGTHS = 2.0 ** -np.array([0, 1, 2, 4, 7, 11])  # shares of a step that are tried
WIDEST = 0.1  # the distance from every limit at which a cold start begins


class Program(NamedTuple):
    rows: Callable[[Array], Array]  # the objective, then the constraints
    is_equality: np.ndarray  # (constraints,); those are linear
    low: Array  # (dim,), may be infinite
    high: Array
    heeded: system.Product = lambda x: (
        x
    )  # each step and product passes through it, and may end there

    @property
    def has_matrix(self) -> bool:
        return self.low.size <= MATRIX_UP_TO or self.is_equality.size > 0

    @property
    def paired(self) -> Array:
        """Which limits have a slack."""
        bounds = jnp.isfinite(jnp.stack([self.low, self.high])) & (self.low < self.high)
        return jnp.append(~self.is_equality, bounds)

    def limits(self, x: Array, values: Array) -> Array:
        return jnp.concatenate([values[1:], finite(self.low - x), finite(x - self.high)])

    def split(self, limits: Array) -> list[Array]:
        return jnp.split(limits, np.cumsum([self.is_equality.size, self.low.size]))


class Solution(NamedTuple):
    x: Array
    multipliers: Array  # (constraints,), exactly 0 where one does not hold
    error: Array  # in the optimality conditions, as a share of their terms
    curvature: Any  # the Lagrangian's Hessian; without a matrix, the sizes of its rows
    steps: Array
    products: Array  # with the Hessian, in conjugate gradients


class _Iterate(NamedTuple):
    x: Array
    slacks: Array  # (limits,); 1 where there is none
    multipliers: Array  # (limits,)
    length: Array  # of the last step, as a share of Newton's
    damping: Array
    least_error: Array  # in the objective's first units
    least_gap: Array  # the mean product of a slack and its multiplier
    idle: Array  # steps since either fell
    running: Array
    found: Solution  # at the last point that was examined


class _Local(NamedTuple):
    """The program around an iterate."""

    values: Array
    jacobian: Array
    product: system.Product  # with the Lagrangian's Hessian
    curvature: Array
    bends: Array  # (dim,): its diagonal, or the sizes of its rows
    unit: Array  # of the objective, which may vary far less here than over the box


def minimise(
    program: Program,
    start: Array,
    multipliers: Array,
    wanted: Any = True,
    most: tuple[Any, Any] = (STEPS, 2**30),
    block: int = 1,
    lanes: str | None = None,
) -> Solution:
    """Solve it if `wanted`, in at `most` so many steps and products, `block` steps between tests.

    The nearer `start` and the constraints' `multipliers` are to a solution, the fewer it takes.
    Under a `vmap` whose axis is named `lanes`, a step counts the products of its slowest lane.
    """

    def step(state: _Iterate) -> _Iterate:
        new = _step(program, state, state.running * (most[1] - state.found.products))
        spent = new.found.products - state.found.products
        products = state.found.products + (lax.pmax(spent, lanes) if lanes else spent)
        running = new.running & (new.found.steps < most[0]) & (products < most[1])
        new = new._replace(running=running, found=new.found._replace(products=products))
        return jax.tree.map(partial(jnp.where, state.running), new, state)

    first = _begin(program, start, multipliers)._replace(running=wanted & jnp.asarray(most[0] > 0))
    return in_blocks(lambda state: state.running, step, first, block).found


def _begin(program: Program, start: Array, multipliers: Array) -> _Iterate:
    """Back off from every limit by as much as the optimality conditions are broken."""
    low, high, paired = program.low, program.high, program.paired
    multipliers = finite(jnp.where(program.is_equality, multipliers, jnp.maximum(multipliers, 0)))

    def inside(margin: Any) -> Array:
        margin = jnp.minimum(margin, (high - low) / 4)
        return jnp.clip(finite(start), low + margin, high - margin)

    x = inside(tolerances.ROUNDING())
    values, pull_back = jax.vjp(program.rows, x)
    (slope,) = pull_back(jnp.append(1, multipliers))
    unmet = jnp.where(program.is_equality, values[1:], jnp.maximum(values[1:], -multipliers))
    error = largest(jnp.append(x - jnp.clip(x - slope, low, high), unmet))
    margin = jnp.where(error < WIDEST, jnp.maximum(error, tolerances.ROUNDING()), WIDEST)
    x = inside(margin)
    slacks = -finite(program.limits(x, values))
    slacks = jnp.where(np.arange(slacks.size) < unmet.size, jnp.maximum(slacks, margin), slacks)
    slacks = jnp.where(paired, slacks, 1)
    pressed = finite(jnp.concatenate([multipliers, slope, -slope])) * (slacks <= 2 * margin)
    duals = paired * jnp.maximum(pressed, margin**2 / slacks)
    duals = duals.at[: unmet.size].add(program.is_equality * multipliers)
    zero, count, far = jnp.zeros(()), jnp.zeros((), int), jnp.full((), jnp.inf, float)
    curvature = jnp.zeros((x.size,) * (1 + program.has_matrix))
    found = Solution(x, multipliers, far, curvature, count, count)
    return _Iterate(x, slacks, duals, zero + 1, zero, far, far, count, far > 0, found)


def _expand(program: Program, x: Array, multipliers: Array) -> _Local:
    values, pull_back = jax.vjp(program.rows, x)
    (jacobian,) = jax.vmap(pull_back)(jnp.eye(values.size))
    weights, free = jnp.append(1, multipliers), program.low < program.high
    linear = jax.linearize(jax.grad(lambda x: weights @ program.rows(x)), x)[1]

    def product(move: Array) -> Array:
        return finite(linear(move)) * free

    if program.has_matrix:
        curvature = jax.vmap(product)(jnp.eye(x.size)) * free[:, None]
        product, bends = partial(jnp.matmul, curvature), jnp.abs(diagonal_of(curvature))
    else:
        curvature = bends = system.row_sizes(product, x.size)
    jacobian = finite(jacobian) * free
    unit = jnp.maximum(largest(jacobian[0]), largest(bends))
    unit = jnp.where(unit > tolerances.NIL() ** 0.5, jnp.minimum(unit, 1), 1)
    return _Local(values, jacobian, product, curvature, bends, unit)


def _step(program: Program, state: _Iterate, products: Array) -> _Iterate:
    x, slacks, duals = state[:3]
    paired, count = program.paired, program.is_equality.size
    local = _expand(program, program.heeded(x), duals[:count])
    limits = program.limits(x, local.values)
    # A constraint with a faint gradient is judged by its distance.
    sizes = largest(local.jacobian[1:]) + jnp.abs(limits[:count])
    sizes = jnp.append(jnp.where(sizes > 0, jnp.minimum(sizes, 1), 1), jnp.ones(2 * x.size))
    used = paired | (np.arange(paired.size) < count)
    unmet = used * (limits + paired * slacks)
    room, force = slacks / sizes, duals * sizes / local.unit
    broken = largest(unmet / (sizes + jnp.abs(limits))) / (1 + largest(x))
    slope, imbalance = _slopes(program, local, state)
    downhill = jnp.clip(-slope, program.low - x, program.high - x)
    error = largest(jnp.append(downhill, (paired * jnp.minimum(room, force))[:count]))
    error, broken = jnp.maximum(error, broken), jnp.maximum(imbalance, broken)
    error = jnp.where(jnp.all(jnp.isfinite(local.values)), error, jnp.inf)

    # The barrier falls fast after a full step, but never far below what is still broken.
    least = 2 * eps() * local.unit * jnp.maximum(room, force)  # as near as rounding lets it come
    gap = jnp.sum(paired * jnp.maximum(slacks * duals - 2 * least, 0)) / (1 + jnp.sum(paired))
    barrier = gap * jnp.maximum((1 - state.length) ** 2, jnp.minimum(0.1, error))
    barrier = jnp.maximum(barrier, jnp.minimum(gap / 2, 0.01 * local.unit * broken**2))
    target = paired * jnp.maximum(barrier, least)
    held = ~paired | (force > room)
    move, rise, rates, spent = _direction(program, state, local, unmet, target, held, products)

    keep = jnp.clip(error, tolerances.HALF_THE_DIGITS(), 0.01)
    longest, dual_length = (
        1 / jnp.maximum(1, jnp.max(paired * -change / jnp.where(paired, now, 1)) / (1 - keep))
        for now, change in ((slacks, rise), (duals, rates))
    )
    longest = jnp.minimum(longest, OPEN_REACH * (1 + largest(x)) / largest(move))
    stiff = move @ local.product(move) + jnp.sum(paired * duals / slacks * rise**2)
    share = _share(program, local, x, longest * move, duals + dual_length * rates, longest * stiff)
    length, sound = share * longest, share > 0
    damping = jnp.where(share < 0.2, jnp.maximum(10 * state.damping, 1e-3), state.damping / 10)
    new = x + length * move, slacks + length * rise, duals + share * dual_length * rates

    # Where limits barely hold, the error may rise and fall while the gap goes on closing.
    closer = (error * local.unit < 0.9 * state.least_error) | (gap < state.least_gap / 2)
    idle = jnp.where(closer, 0, state.idle + 1)
    patience = jnp.where(error < tolerances.HOLDING(), PATIENCE // 5, PATIENCE)
    running = (
        (error > tolerances.ROUNDING()) & (idle < patience) & (largest(x) < tolerances.RUNAWAY)
    )
    running &= largest(force[:count]) < tolerances.MOST_PENALTY()  # else it is infeasible
    found = Solution(
        _on_bounds(program, local, x, slope),
        (held * duals)[:count],
        error,
        local.curvature,
        state.found.steps + 1,
        state.found.products + spent,
    )
    x, slacks, duals = choose(sound, new, (x, slacks, duals))
    return _Iterate(
        x,
        slacks,
        duals,
        jnp.where(sound, jnp.minimum(length, dual_length), 0),
        damping,
        jnp.minimum(error * local.unit, state.least_error),
        jnp.minimum(gap, state.least_gap),
        idle,
        running,
        found,
    )


def _slopes(program: Program, local: _Local, state: _Iterate) -> tuple[Array, Array]:
    """The Lagrangian's gradient without the bounds, as a share of the terms that make it up; and
    the root of what a step could gain from the gradient with them."""
    own, below, above = program.split(state.multipliers)
    slope = local.jacobian[0] + own @ local.jacobian[1:]
    terms = jnp.abs(local.jacobian[0]) + jnp.abs(own) @ jnp.abs(local.jacobian[1:])
    stiffness = local.unit + local.bends + sum(program.split(state.multipliers / state.slacks)[1:])
    imbalance = largest((slope - below + above) / jnp.sqrt(local.unit) / jnp.sqrt(stiffness))
    return slope / (local.unit + terms + local.bends * jnp.abs(state.x)), imbalance


def _direction(
    program: Program,
    state: _Iterate,
    local: _Local,
    unmet: Array,
    target: Array,
    held: Array,
    products: Array,
) -> tuple[Array, Array, Array, Array]:
    """Newton's step towards `slacks * multipliers = target`, in the point, the slacks and the
    multipliers. Also returns the products that it took."""
    slacks, duals, paired = state.slacks, state.multipliers, program.paired
    count, normals = program.is_equality.size, local.jacobian[1:]
    divisor = jnp.where(paired, duals, 1)
    _, below, above = program.split((target + duals * unmet) / slacks)
    pull = below - above - local.jacobian[0] - duals[:count] @ normals
    stiffness = sum(program.split(duals / slacks)[1:]) + (program.low == program.high)
    stiffness += tolerances.PIVOT() * local.unit + state.damping * (local.bends + 1e-3 * local.unit)
    shift = (paired * (slacks - target / divisor) - unmet)[:count]
    if program.has_matrix:
        give = (paired * slacks / divisor)[:count]
        factors = system.factorise(local.curvature, stiffness, normals, give, local.unit)
        move, own = (part[:, 0] for part in factors.solve(pull[:, None], shift[:, None]))
        spent = 0 * products
    else:
        forcing = jnp.clip(jnp.sqrt(largest(pull) / local.unit), 1e-4, 0.03)
        move, _, spent = system.iterate(
            lambda p: local.product(program.heeded(p)),
            local.bends,
            stiffness,
            pull,
            forcing,
            products,
        )
        own = shift
    # Of a slack and its multiplier, the smaller one follows from the other without cancellation.
    rise = -unmet - jnp.concatenate([normals @ move, -move, move])
    rates = paired * (target - duals * (slacks + rise)) / slacks
    solved, own = held & (np.arange(held.size) < count), jnp.pad(own, (0, 2 * move.size))
    rise = jnp.where(solved, (target - slacks * (duals + own)) / divisor, rise)
    return move, paired * rise, jnp.where(solved, own, rates), spent


def _share(
    program: Program, local: _Local, x: Array, move: Array, duals: Array, promised: Array
) -> Array:
    """The longest of `LENGTHS` that passes Armijo's test on the Lagrangian at the new multipliers,
    or 0. Along the whole `move`, the model has that fall at the rate `promised`."""
    weights, lengths = jnp.append(1, duals[: program.is_equality.size]), jnp.asarray(LENGTHS, float)
    trials = jax.vmap(program.rows)(x + lengths[:, None] * move)
    bend = (trials - local.values - lengths[:, None] * (local.jacobian @ move)) @ weights
    terms = jnp.abs(local.values) + jnp.abs(local.jacobian) @ (1 + jnp.abs(x))
    noise = 64 * eps() * (jnp.abs(weights) @ terms + local.unit)
    return jnp.max(jnp.where(bend <= 0.9 * lengths * promised + noise, lengths, 0))


def _on_bounds(program: Program, local: _Local, x: Array, slope: Array) -> Array:
    """`x` on the bounds that hold it, unless a slope would change on the way, as entropy's does."""
    bound = jnp.where(slope > 0, program.low, program.high)
    room = jnp.abs(bound - x)
    near = room < jnp.minimum(jnp.abs(slope), tolerances.HOLDING())
    return jnp.where(near & (local.bends * room < tolerances.SLIGHT() * local.unit), bound, x)
