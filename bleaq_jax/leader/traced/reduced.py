"""The leader's problem with the follower eliminated, F(xu, Ψ(xu)), and its hypergradients."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from bleaq_jax.follower.traced.convex import pull_back, without_kinks
from bleaq_jax.follower.traced.implicit import Face, face_of, hessian_product, solve_on_faces
from bleaq_jax.follower.traced.response import Response
from bleaq_jax.follower.traced.sensitivity import curvature, sensitivity
from bleaq_jax.follower.traced.surrogate import Solved
from bleaq_jax.functions.derivatives import difference, linearise
from bleaq_jax.functions.evaluation import Meter
from bleaq_jax.functions.scaling import Task
from bleaq_jax.numerics.arrays import choose, finite, largest
from bleaq_jax.numerics.psi import Fit
from bleaq_jax.numerics.traced.descent_types import Fences, Point


class Implicit(NamedTuple):
    """What it takes to multiply by Ψ's Jacobian without forming it."""

    solved: Solved
    faces: Face
    drift: Array  # (lanes, constraints, n): the follower's constraints' Jacobian in xu


class Reduced(NamedTuple):
    """Lanes along the first axis."""

    point: Point  # the rows are F, the follower's violation, and the leader's constraints
    slope: Any  # Ψ's Jacobian (lanes, m, n), an Implicit, or None if it has no use
    fences: Fences
    smooth: Array  # the hypergradient is exact


def reduce(
    task: Task,
    explicit: bool,
    xu: Array,
    response: Response,
    psi: Fit,
    still: Array,
    ties: Array,
    active: Array,
    meter: Meter,
) -> tuple[Reduced, Meter]:
    """Linearise at solved pairs. Where the implicit function theorem fails, the fitted Ψ serves,
    unless the answer is known to hold `still`, as in a corner, which no fit shows."""
    n, solved = task.upper.dim, response.solved
    if task.upper.exact:
        _, leader, meter = linearise(task.upper, xu, solved.xl, active, meter, both=True)
    else:
        at = xu, solved.xl, response.upper
        leader, meter = difference(task.upper, *at, active, meter, both=True)
    sound = jnp.all(jnp.isfinite(leader), axis=(1, 2)) & solved.smooth
    leader = finite(leader)
    slope: Any
    if explicit:
        smooth, m = task, task.lower.dim
        if task.lower.convex and task.lower.convex.kinks:
            smooth, solved, meter = without_kinks(
                task, xu, solved, response.findings, active, meter
            )
        jacobian, hessian, meter = curvature(smooth.lower, xu, solved, active, meter)
        slacks = smooth.lower.dim - m
        padded = jnp.pad(leader, ((0, 0), (0, 0), (0, slacks))) if slacks else leader
        jacobian, hessian = finite(jacobian), finite(hessian)
        slope, fences, regular = jax.vmap(partial(sensitivity, smooth, ties=ties))(
            solved, jacobian, hessian, (response.upper, padded)
        )
        fitted = jax.vmap(jax.jacrev(psi.__call__))(xu) * ~still[:, None, None]
        slope = choose(regular & solved.smooth, slope[:, :m], finite(fitted))
        fences = choose(solved.smooth, fences, Fences(0 * fences.offset - 1, 0 * fences.normal))
        through, sound = leader[..., n:] @ slope, sound & regular
    else:
        _, jacobian, meter = linearise(task.lower, xu, solved.xl, active, meter, both=True)
        jacobian = finite(jacobian)
        if task.lower.convex:
            slope = None
            through, meter = pull_back(task.lower, xu, solved, leader[..., n:], active, meter)
        else:
            faces = jax.vmap(partial(face_of, task.lower))(solved, jacobian[..., n:])
            slope = Implicit(solved, faces, jacobian[:, 1:, :n])
            through, meter = _adjoint(task, xu, slope, leader[..., n:], psi, active, meter)
        fences = Fences(jnp.zeros((active.size, 0)), jnp.zeros((active.size, 0, n)))
    gradients = leader[..., :n] + through
    # A constraint that the tie-break already keeps has only noise for a gradient.
    kept = (
        (largest(gradients) < 1e-2 * largest(leader))
        & ties
        & (jnp.abs(response.upper) < task.material)
    )
    kept &= jnp.arange(leader.shape[1]) > 0

    # Where the follower has no answer, its capped multipliers point back to where it has one.
    stranded = response.violation > 0
    pull = solved.multipliers / largest(solved.multipliers)[:, None]
    escape = finite(jnp.sum(pull[..., None] * jacobian[:, 1:, :n], axis=1))
    values = jnp.where(stranded[:, None] | kept, 0, response.upper)
    gradients = jnp.where((stranded[:, None] | kept)[..., None], 0, gradients)
    point = Point(
        xu,
        jnp.hstack([values[:, :1], response.violation[:, None], values[:, 1:]]),
        jnp.hstack([gradients[:, :1], (stranded[:, None] * escape)[:, None], gradients[:, 1:]]),
    )
    return Reduced(point, slope, fences, sound), meter


def response_change(
    task: Task, reduced: Reduced, step: Array, active: Array, meter: Meter
) -> tuple[Array, Meter]:
    """Ψ's first-order change in each lane, when `xu` moves by `step`."""
    if reduced.slope is None:  # the follower's first Newton step does as well, at the same cost
        return jnp.zeros((active.size, task.lower.dim)), meter
    if not isinstance(reduced.slope, Implicit):
        return jnp.sum(reduced.slope * step[:, None], axis=-1), meter
    solved, faces, drift = reduced.slope
    product = hessian_product(task.lower, reduced.point.x, solved)
    forced = -jax.vmap(Face.lift)(faces, jnp.sum(drift * step[:, None], axis=-1))
    change, _, _, meter = solve_on_faces(product, faces, step, forced, 0 * forced, active, meter)
    return change, meter


def _adjoint(
    task: Task, xu: Array, slope: Implicit, wishes: Array, psi: Fit, active: Array, meter: Meter
) -> tuple[Array, Meter]:
    """`wishes` (lanes, rows, m) times Ψ's Jacobian, by one linear solve for each row."""
    solved, faces, drift = slope
    product = hessian_product(task.lower, xu, solved)

    def row(meter: Meter, wish: Array) -> tuple[Meter, Array]:
        wanted = active & solved.smooth & (largest(wish) > task.lower.noise)
        _, cross, own, meter = solve_on_faces(product, faces, 0 * xu, 0 * wish, wish, wanted, meter)
        shares = jax.vmap(Face.shares)(faces, wish - own)
        exact = -cross - jnp.sum(shares[..., None] * drift, axis=1)
        return meter, choose(solved.smooth, exact, finite(jax.vjp(psi.__call__, xu)[1](wish)[0]))

    meter, rows = lax.scan(row, meter, wishes.swapaxes(0, 1))
    return rows.swapaxes(0, 1), meter
