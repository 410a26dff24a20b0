"""A convex follower, solved once in each lane by the interior-point method."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bleaq_jax.follower.traced import kinks
from bleaq_jax.follower.traced.surrogate import Solved, Start, model_kind
from bleaq_jax.functions.evaluation import Meter, evaluate
from bleaq_jax.functions.heeding import heeded
from bleaq_jax.functions.scaling import Player, Task
from bleaq_jax.judge.traced import bound
from bleaq_jax.numerics import tolerances
from bleaq_jax.numerics.arrays import choose, finite, largest, repeat
from bleaq_jax.numerics.box import Box
from bleaq_jax.numerics.traced import interior, interior_system, randomness

TIE_PRODUCTS = 200  # in which conjugate gradients must show that no direction is flat


class Findings(NamedTuple):
    """What is known of each lane's problem, beyond its answer."""

    settled: Array  # it is convex and solved, so no search can do better
    unique: Array  # and it has no ties
    floor: Array  # a checked bound on f, where one was asked for; else minus infinity
    multipliers: Array  # of the gaps of its kinks, then of its constraints


def nothing_found(lower: Player, lanes: int) -> Findings:
    no = jnp.zeros(lanes, bool)
    multipliers = jnp.zeros((lanes, kinks.row_count(lower)))
    return Findings(no, no, jnp.full(lanes, -jnp.inf, float), multipliers)


def program_of(player: Player, xu: Array) -> interior.Program:
    """The follower's problem in one lane, in unit coordinates and scaled."""
    box, decision = player.box, _decoded(player.frame.boxes[0], xu)

    def rows(xl: Array) -> Array:
        return player.formula.outputs(decision, _decoded(box, xl), player.data) / player.scale

    return interior.Program(
        rows, player.is_equality, box.floor, box.ceiling, partial(heeded, player)
    )


def _decoded(box: Box, unit: Array) -> Array:
    """As by `decode`, but with a slope on the bounds too."""
    still = lax.stop_gradient(unit)
    return box.decode(still) + box.width * (unit - still)


def solve_convex(
    task: Task, xu: Array, start: Start, active: Array, judged: Array, tilted: Array, meter: Meter
) -> tuple[Solved, Findings, Meter]:
    """In the `active` lanes. They get a bound if `judged`; ties matter where they are `tilted`."""
    lower, lanes = task.lower, active.size
    smooth, multipliers = kinks.smoothed(lower), start.multipliers
    multipliers = jnp.zeros((lanes, smooth.constraints)) if multipliers is None else multipliers
    task, points = task._replace(lower=smooth), _with_slacks(lower, smooth, xu, start.xl)
    given = xu, points, multipliers, active, tilted & active

    def in_turn(carry: tuple, lane: tuple) -> tuple[tuple, Any]:
        """A lane that knows nothing starts from the last one that was solved."""
        (meter, last, known), (cold, xu, *own, active, tilted) = carry, lane
        begin = choose(cold & known, last, own)
        solve = partial(_lane, task, judged, _left(meter), None)
        found, counts, short = solve(xu, begin[0], begin[1], active, tilted)
        last = choose(found[1].settled, list(found[0][:2]), last)
        return (_charged(meter, counts, short), last, known | found[1].settled), found

    if lower.expensive:
        first = meter, [points[0], multipliers[0]], jnp.zeros((), bool)
        (meter, *_), (solution, findings) = lax.scan(in_turn, first, (start.cold, *given))
    else:
        solve = partial(_lane, task, judged, _left(meter) // lanes, "lanes")
        (solution, findings), counts, short = jax.vmap(solve, axis_name="lanes")(*given)
        meter = _charged(meter, lanes * jnp.max(counts, axis=0), jnp.any(short))
    xl = solution.x[:, : lower.dim]
    values, meter = evaluate(lower, xu, xl, active, meter)
    solved = Solved(
        xl=xl,
        values=values,
        multipliers=solution.multipliers[:, smooth.constraints - lower.constraints :],
        metric=repeat(model_kind(lower).identity(lower.dim), lanes),
        slope=jnp.zeros(lanes),
        distance=jnp.zeros(lanes),
        converged=solution.steps < interior.STEPS,
        smooth=solution.error <= tolerances.HOLDING(),
        unbounded=(lower.box.escape(xl) > tolerances.RUNAWAY) & (lower.violation(values) == 0),
    )
    settled = findings.settled & (lower.violation(values) == 0)
    # Slacks only relax the problem. That changes nothing if they end at their kinks' true values.
    if lower.convex.kinks and not lower.is_proved:
        true = largest(_with_slacks(lower, smooth, xu, xl) - solution.x) <= tolerances.ON_A_KINK()
        solved, settled = solved._replace(smooth=solved.smooth & true), settled & true
    return solved, findings._replace(settled=settled, unique=findings.unique & settled), meter


def _with_slacks(lower: Player, smooth: Player, xu: Array, xl: Array) -> Array:
    return jax.vmap(partial(kinks.with_slacks, lower, smooth))(xu, xl)


def without_kinks(
    task: Task, xu: Array, solved: Solved, findings: Findings, active: Array, meter: Meter
) -> tuple[Task, Solved, Meter]:
    """The same answers as those of a smooth follower, which have a derivative on a kink too."""
    smooth = kinks.smoothed(task.lower)
    points = _with_slacks(task.lower, smooth, xu, solved.xl)
    values, meter = evaluate(smooth, xu, points, active, meter)
    gaps = findings.multipliers[:, : smooth.constraints - task.lower.constraints]
    multipliers = jnp.hstack([gaps, solved.multipliers])
    solved = solved._replace(xl=points, values=values, multipliers=multipliers)
    return task._replace(lower=smooth), solved, meter


def pull_back(
    lower: Player, xu: Array, solved: Solved, wishes: Array, active: Array, meter: Meter
) -> tuple[Array, Meter]:
    """`wishes` (lanes, rows, m) times Ψ's Jacobian, for a follower without a matrix or constraints.

    The formula is linearised once for all the products of a solve.
    """

    def one(left: Array, xu: Array, xl: Array, wish: Array, wanted: Array) -> tuple[Array, Array]:
        def gradient(xu: Array, xl: Array) -> Array:
            return jax.grad(lambda xl: program_of(lower, xu).rows(xl)[0])(xl)

        def solve() -> tuple[Array, Array]:
            slope, bend = jax.linearize(partial(gradient, xu), xl)
            free = (xl > lower.box.floor) | (slope < 0)
            free &= ((xl < lower.box.ceiling) | (slope > 0)) & (lower.box.width > 0)

            def product(move: Array) -> Array:
                return free * finite(bend(free * heeded(lower, move)))

            sizes, most = interior_system.row_sizes(product, xl.size), wanted * (left - fixed)
            stiffness = ~free + tolerances.DAMPING() * jnp.minimum(largest(sizes), 1)
            move, _, products = interior_system.iterate(
                product, sizes, stiffness, free * wish, tolerances.ROUGH_SOLVE(), most
            )
            return -finite(jax.vjp(lambda xu: gradient(xu, xl), xu)[1](move)[0]), products + fixed

        return lax.cond(wanted & (left > fixed), solve, lambda: (0 * xu, jnp.zeros((), int)))

    lanes, rows, fixed = *wishes.shape[:2], 2 + interior_system.PROBES
    given = [jnp.repeat(part, rows, axis=0) for part in (xu, solved.xl, active)]
    given.insert(2, wishes.reshape(lanes * rows, -1))

    def in_turn(meter: Meter, lane: Any) -> tuple[Meter, Array]:
        row, cost = one(_left(meter), *lane)
        return _charged(meter, jnp.array([0, cost]), lane[-1] & (_left(meter) <= fixed)), row

    if lower.expensive:
        meter, found = lax.scan(in_turn, meter, given)
    else:
        found, costs = jax.vmap(partial(one, _left(meter) // (lanes * rows)))(*given)
        meter = _charged(meter, jnp.array([0, lanes * rows * jnp.max(costs)]), meter.refused)
    return found.reshape(lanes, rows, -1), meter


def _left(meter: Meter) -> Array:
    return jnp.where(meter.refused, 0, meter.limit - meter.spent)


def _charged(meter: Meter, counts: Array, short: Array) -> Meter:
    """`counts` are of points and of derivatives."""
    return meter._replace(counts=meter.counts.at[1:4:2].add(counts), refused=meter.refused | short)


def _lane(
    task: Task,
    judged: Array,
    left: Array,
    lanes: str | None,
    xu: Array,
    xl: Array,
    multipliers: Array,
    active: Array,
    tilted: Array,
) -> tuple[tuple[interior.Solution, Findings], Array, Array]:
    """Also returns what it cost, and whether the evaluations that were `left` fell short."""
    lower, program = task.lower, program_of(task.lower, xu)
    rows, matrix = 1 + lower.constraints, program.has_matrix
    columns = lower.dim if matrix else interior_system.PROBES
    each = np.array([1 + interior.LENGTHS.size, rows + columns], np.int32)
    judging, beginning = np.array([[1, rows + bound.PROBES], [1, 1]], np.int32)
    left -= beginning.sum() + judging.sum() + (not matrix) * (TIE_PRODUCTS + 1)
    share = left if matrix else left // 8  # the rest is for products
    steps = jnp.minimum(share // (each.sum() * task.block) * task.block, interior.STEPS)
    most, wanted = (steps, left - steps * each.sum()), active & (steps > 0)
    # Under `vmap` only a test that all lanes share saves any work.
    busy = lax.psum(wanted, lanes) > 0 if lanes else wanted

    def solve() -> tuple[interior.Solution, Findings, Array]:
        found = interior.minimise(program, xl, multipliers, wanted, most, task.block, lanes)
        convex = lower.is_proved or _is_convex(lower, xu, found.curvature)
        floor = lax.cond(
            judged,
            lambda: jnp.where(convex, bound.floor_of(program, *found[:2]), -jnp.inf),
            lambda: jnp.full((), -jnp.inf, float),
        )
        unique, products = _is_unique(program, found, task.upper.outline.m, tilted)
        counts = beginning + judged * judging + -(-found.steps // task.block) * task.block * each
        settled = convex & (found.error <= tolerances.HOLDING())
        findings = Findings(settled, unique, floor, settled * found.multipliers)
        return found._replace(curvature=None), findings, counts.at[1].add(found.products + products)

    def idle() -> tuple[interior.Solution, Findings, Array]:
        zero, far = jnp.zeros((), int), jnp.full((), jnp.inf, float)
        found = interior.Solution(xl, multipliers, far, None, zero, zero)
        return found, Findings(far < 0, far < 0, -far, multipliers), jnp.zeros(2, int)

    found, findings, counts = lax.cond(busy, solve, idle)
    cut = ((found.steps >= steps) & (steps < interior.STEPS)) | (found.products >= most[1])
    return (found, findings), counts, active & (~wanted | cut & ~findings.settled)


def _is_convex(lower: Player, xu: Array, hessian: Array) -> Array:
    if lower.convex.quadratic:
        return bound.is_semidefinite(hessian)
    return lower.convex_at(lower.frame.boxes[0].decode(xu))


def _is_unique(program: interior.Program, found: interior.Solution, m: int, wanted: Array) -> Any:
    """Whether the Lagrangian curves along all `m` of `xl`, and the products spent on that."""
    fixed = 1.0 * (program.low == program.high)
    if program.has_matrix:
        linear = (np.arange(fixed.size) >= m) & (largest(found.curvature) == 0)
        least = fixed + linear - tolerances.RIDGE()
        return interior_system.is_definite(found.curvature, least, -tolerances.RIDGE()), 0
    bend = jax.linearize(jax.grad(lambda x: program.rows(x)[0]), found.x)[1]
    # A random side has a share of about one over the root of the size in a flat direction.
    probe, tolerance = randomness.uniform(jnp.uint32(0), fixed.shape) - 0.5, 1e-2 / fixed.size**0.5
    move, solved, products = interior_system.iterate(
        lambda move: bend(program.heeded(move)),
        found.curvature,
        fixed,
        probe,
        tolerance,
        wanted * TIE_PRODUCTS,
    )
    return solved & (largest(move) * tolerances.RIDGE() < 1), products
